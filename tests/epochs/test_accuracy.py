"""Motions, parallaxes and light curves against the simulator's truth."""

import numpy as np
import pytest

from crowdsource_core.unwise import fit_tile, read_coadds
from crowdsource_core.validation.simulation.changes import fluxes_at, places_at

pytestmark = pytest.mark.slow


def scatter(values):
    return 1.4826 * np.median(np.abs(np.asarray(values)))


def gradient_(rows, truth, name):
    return (rows[name].value - truth[name].value) / rows[f"d{name}"].value


@pytest.mark.parametrize("magnitudes", [(13, 16.5), (16.5, 17.5), (17.5, 18.5)])
@pytest.mark.parametrize("name", ["pmra", "pmdec", "parallax"])
def test_errors_of_motion_are_honest(sky, catalog, magnitudes, name):
    truth, rows = sky.matched(catalog, (sky.truth["w1"] > magnitudes[0]) & (sky.truth["w1"] < magnitudes[1]))
    assert len(rows) > 300
    assert 0.8 < scatter(gradient_(rows, truth, name)) < 1.2
    assert abs(np.median(gradient_(rows, truth, name))) < 0.25  # the scan direction has not become a parallax


def test_fast_movers_are_one_row_with_their_motion_and_flux(sky, catalog):
    is_mover = (sky.truth["kind"] == "mover") & (sky.truth["flux_w2"] > 600)
    truth, rows = sky.matched(catalog, is_mover)
    assert len(rows) == is_mover.sum() >= 4
    assert np.hypot(truth["pmra"], truth["pmdec"]).max() > 1000
    for name in ("pmra", "pmdec", "parallax"):
        assert np.abs(gradient_(rows, truth, name)).max() < 4
    np.testing.assert_allclose(rows["flux_w2"].value, truth["flux_w2"], rtol=0.12)
    assert not rows["extended"].any() and not rows["variable"].any()

    def is_red(table):
        return np.asarray(table["flux_w2"]) > 300 + 5 * np.asarray(table["flux_w1"])

    static = fit_tile(read_coadds(sky.coadds / "fulldepth", sky.tile)).table
    assert is_red(catalog).sum() <= is_red(sky.truth).sum() + 2
    assert is_red(static).sum() + static["extended"].to_numpy()[is_red(static)].sum() > is_red(catalog).sum()


def test_still_sources_seldom_move_or_vary(sky, catalog):
    _, rows = sky.matched(catalog, (sky.truth["parallax"] == 0) & (sky.truth["amplitude"] == 0))
    assert np.mean(np.hypot(rows["pmra"] / rows["dpmra"], rows["pmdec"] / rows["dpmdec"]) > 5) < 0.003
    assert rows["variable"].mean() < 0.003


def test_light_curves_follow_the_truth(sky, catalog):
    truth, rows = sky.matched(catalog, (sky.truth["w1"] < 17) & (sky.truth["half_light_radius"] == 0))
    columns = {name: np.asarray(truth[name]) for name in truth.colnames}
    for band in ("w1", "w2"):
        true = np.column_stack([fluxes_at(columns, band, mjd) for mjd in rows["lightcurve_mjd"][0]])
        wrong = rows[f"lightcurve_flux_{band}"].value - true
        pulls = (wrong - np.median(wrong, axis=1, keepdims=True)) / rows[f"lightcurve_dflux_{band}"].value
        assert 0.85 < scatter(pulls) < 1.15
        assert scatter(pulls[truth["kind"] == "variable"]) < 1.4
    clear = (truth["kind"] == "variable") & (truth["amplitude"] > 0.2)
    assert clear.sum() >= 2 and rows["variable"][clear].all()


def test_the_measured_places_scatter_about_the_true_track_by_their_errors(sky, catalog):
    truth, rows = sky.matched(catalog, (sky.truth["w1"] < 16.5) & (sky.truth["w1"] > 10))
    mjds, columns = rows["lightcurve_mjd"].value[0], {name: truth[name].value for name in truth.colnames}
    ra, dec = np.array([places_at(columns, mjd, truth["ref_mjd"][0]) for mjd in mjds]).transpose(1, 2, 0)
    for name, true in (("dra", ra - rows["ra"].value[:, None]), ("ddec", dec - rows["dec"].value[:, None])):
        miss = rows[f"lightcurve_{name}"].value - 3.6e6 * true
        pull = (miss - np.nanmedian(miss, 1, keepdims=True)) / rows[f"lightcurve_{name}_error"].value
        assert 0.8 < 1.48 * np.nanmedian(abs(pull)) < 1.25
        assert np.nanmedian(abs(miss[truth["w1"] < 13])) < 60


def test_transients_are_found_with_their_peaks(sky, catalog):
    flares = (sky.truth["kind"] == "transient") & (sky.truth["amplitude"] > 600) & (sky.truth["phase"] < 0.9)
    truth, rows = sky.matched(catalog, flares)
    assert len(rows) >= 0.8 * flares.sum() >= 3 and rows["variable"].all() and rows["transient"].any()
    columns = {name: np.asarray(truth[name]) for name in truth.colnames}
    peak = np.max(
        [fluxes_at(columns, "w1", mjd) - truth["flux_w1"] for mjd in rows["lightcurve_mjd"][0]], axis=0
    )
    curves = rows["lightcurve_flux_w1"].value
    np.testing.assert_allclose(curves.max(1) - np.median(curves, axis=1), peak, rtol=0.1, atol=80)
    assert catalog["transient"].sum() <= (sky.truth["kind"] == "transient").sum() + 1


def test_one_scan_direction_gives_no_parallax(sky):
    table = sky.fit(epochs=[0, 2, 4, 8, 12, 16, 20, 22])
    truth, rows = sky.matched(table, sky.truth["w1"] < 16)
    assert np.median(rows["dparallax"].value) > 1000
    assert np.abs(gradient_(rows, truth, "parallax")).max() < 4
    assert 0.7 < scatter(gradient_(rows, truth, "pmra")) < 1.3
    # The streaks of the epochs that were left out make no rows either.
    assert (
        np.sum(table["flux_w2"].value > 300 + 5 * table["flux_w1"].value)
        <= (sky.truth["kind"] == "mover").sum() + 6
    )
