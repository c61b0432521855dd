"""`force --epochs` on sources that move."""

import numpy as np
import pytest
from astropy.table import Table

import flows
from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.errors import InputError
from crowdsource_core.unwise import force_tile, light_curves, read_coadds
from flows.cli import main

EPOCHS = [0, 1, 2, 7, 12, 17, 22]


def test_positions_follow_gaias_columns(sky, tmp_path):
    stars = sky.truth[(sky.truth["kind"] == "mover") & (sky.truth["flux_w2"] > 1500)]
    years = 2010.5 - (2000 + (stars["ref_mjd"] - 51544.5) / 365.25)
    gaia = Table(
        {"source_id": stars["id"], "ref_epoch": np.full(len(stars), 2010.5), "parallax": stars["parallax"]}
    )
    gaia["ra"] = stars["ra"] + stars["pmra"] * years / 3.6e6 / np.cos(np.radians(stars["dec"]))
    gaia["dec"], gaia["pmra"], gaia["pmdec"] = (
        stars["dec"] + stars["pmdec"] * years / 3.6e6,
        stars["pmra"],
        stars["pmdec"],
    )
    gaia.write(tmp_path / "gaia.csv")
    options = ["--tile", sky.tile, "--coadds", str(sky.coadds), "--out", str(tmp_path / "out.parquet")]
    assert main(["force", str(tmp_path / "gaia.csv"), *options, "--epochs", ",".join(map(str, EPOCHS))]) == 0
    table = flows.read_table(tmp_path / "out.parquet")
    flux, error, x, y = (
        table[name].value.reshape(len(stars), -1) for name in ("flux_w2", "dflux_total_w2", "x", "y")
    )
    assert len(stars) >= 2 and np.abs((flux - stars["flux_w2"][:, None]) / error).max() < 4
    travelled = np.hypot(x[:, -1] - x[:, 0], y[:, -1] - y[:, 0]) * 2750 / 14
    np.testing.assert_allclose(travelled, np.hypot(stars["pmra"], stars["pmdec"]), rtol=0.05)
    assert np.median(table["rchi2_w2"]) < 1.5 and (table["dflux_epoch_w2"] <= table["dflux_total_w2"]).all()


@pytest.mark.parametrize("folder", ["e022", "fulldepth"])
def test_without_epochs_positions_move_to_the_coadds_date(sky, folder):
    stars = sky.truth[(sky.truth["kind"] == "mover") & (sky.truth["flux_w2"] > 1500)]
    forced = to_astropy(force_tile(stars, sky.coadds / folder, sky.tile))
    frame, years = (
        read_coadds(sky.coadds / folder, sky.tile).frame,
        (forced["mjd"].value - stars["ref_mjd"]) / 365.25,
    )
    x, y = frame.to_pixel(stars["ra"], stars["dec"])
    expected = x - stars["pmra"] * years / 2750, y + stars["pmdec"] * years / 2750
    np.testing.assert_allclose([forced["x"].value, forced["y"].value], expected, atol=0.01)
    assert np.hypot(forced["x"].value - x, forced["y"].value - y).max() > 0.05
    if folder == "e022":
        np.testing.assert_allclose(forced["flux_w2"].value, stars["flux_w2"], rtol=0.15)


def test_force_gives_the_blind_fits_light_curves(patch):
    blind = patch.fit()
    blind = blind[blind["flux_w1"].value > 150]
    forced = to_astropy(force_tile(blind, patch.coadds, patch.tile, epochs="all"))
    change = forced["flux_w1"].reshape(len(blind), -1) - blind["lightcurve_flux_w1"]
    assert np.percentile(np.abs(change / blind["lightcurve_dflux_w1"]), 90) < 1 / 3


@pytest.mark.parametrize("epochs", ["all", range(8)])
def test_too_many_rows_are_refused_before_any_epoch_is_read(patch, monkeypatch, epochs):
    monkeypatch.setattr("crowdsource_core.limits.MOST_ROWS", 15)
    monkeypatch.setattr(light_curves, "open_epochs", None)
    with pytest.raises(InputError, match=r"too many rows \(16"):
        force_tile({"ra": [1, 2], "dec": [1, 2]}, patch.coadds, patch.tile, epochs=epochs)
