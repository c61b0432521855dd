import tarfile
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import flows
from crowdsource_core.catalog.flags import InfoFlag
from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.fit.regions import targets
from crowdsource_core.unwise import coadd_psf, fit_tile, force_tile, read_coadds
from crowdsource_core.unwise.coadds.reading import write_coadds
from crowdsource_core.validation import simulate_coadds
from crowdsource_core.validation.simulation.drawing import draw_points, observe
from flows.cli import main

TILE = "1497p015"
BRIGHTNESS = {0: 1.0, 1: 2.0, 4: 0.5}


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    """Full-depth coadds, three epochs in which the brightest clean source varies, and the true sources."""
    base, (coadds, truth) = tmp_path_factory.mktemp("données"), simulate_coadds(TILE, "plane", 96)
    write_coadds(base / "fulldepth", coadds)
    truth = to_astropy(truth.filter(truth["clean"]))
    truth = truth[np.argsort(-truth["flux_w1"])]
    point = draw_points(coadds.frame.shape, truth["x"].value[:1], truth["y"].value[:1], np.ones(1))
    light = [
        truth[f"flux_{b}"][0] * observe(point, 0, partial(coadd_psf, b, coadds.frame)) for b in coadds.bands
    ]
    for epoch, factor in BRIGHTNESS.items():
        write_coadds(
            base / f"e{epoch:03d}", replace(coadds, image=coadds.image + (factor - 1) * np.array(light))
        )
        next(base.glob(f"e{epoch:03d}/*/*/*msk*")).unlink()
        for file in base.glob(f"e{epoch:03d}/*/*/*img*"):
            with fits.open(file, "update") as hdus:
                hdus[0].header.update(MJDMIN=55000.0 + 180 * epoch, MJDMAX=55002.0 + 180 * epoch)
    for file in base.glob("e001/*/*/*w2*"):
        file.unlink()
    return base, truth, coadds.frame


def test_a_few_positions_are_measured_as_in_the_whole_fit(sky):
    base, *_ = sky
    found = to_astropy(fit_tile(read_coadds(base / "fulldepth", TILE)).table)
    blended = found[flows.is_clean(found, "w1") & (found["fracflux_w1"] < 0.8)][::-3]
    forced = to_astropy(force_tile(blended, base / "fulldepth", TILE))
    assert len(forced) > 5
    assert (forced["row"] == np.arange(len(blended))).all()
    assert (forced["ra"] == blended["ra"]).all()
    assert set(forced["epoch"]) == {-1}
    assert np.median(abs(forced["flux_w1"] - blended["flux_w1"]) / blended["dflux_total_w1"]) < 0.3


@pytest.mark.parametrize("remote", [False, True])
def test_light_curves_have_every_epoch_with_its_date(sky, file_server, remote):
    base, truth, _ = sky
    file_server.root = base
    with pytest.warns(InputWarning, match="no atlas.*after e004") if remote else nullcontext():
        curves = to_astropy(force_tile(truth[:5], file_server.url if remote else base, TILE, epochs="all"))
    assert curves["epoch"].tolist() == [0, 1, 4] * 5
    assert curves["mjd"].tolist() == curves["mjd_w1"].tolist() == [55001, 55181, 55721] * 5
    expected = np.repeat(truth["flux_w1"].value[:5], 3) * [*BRIGHTNESS.values(), *[1] * 12]
    np.testing.assert_allclose(curves["flux_w1"], expected, rtol=0.06)
    lacking = curves["epoch"] == 1
    assert (np.isnan(curves["flux_w2"]) == lacking).all()
    assert (flows.has_flag(curves, "NO_DATA") == lacking).all()


def test_positions_that_coincide_or_miss_the_image_spoil_nothing(sky):
    base, truth, frame = sky
    x, y = truth["x"][:3].tolist(), truth["y"][:3].tolist()
    ra, dec = frame.to_sky([*x, x[0], x[1] + 0.1, -0.6, 5000], [*y, y[0], y[1], 40, 40])
    odd = {"ra": [*ra, np.nan, 330], "dec": [*dec, np.nan, -2]}
    plain, table = (to_astropy(force_tile(each, base / "fulldepth", TILE)) for each in (truth[:3], odd))
    np.testing.assert_allclose(table["flux_w1"][:5], plain["flux_w1"][[0, 1, 2, 0, 1]], rtol=1e-3)
    assert np.flatnonzero(flows.has_flag(table, "COINCIDENT")).tolist() == [0, 1, 3, 4]
    assert np.flatnonzero(flows.has_flag(table, "OFF_IMAGE")).tolist() == [5, 6, 7, 8]
    assert np.isnan(table["flux_w1"][5:]).all()


def test_a_table_in_memory_keeps_its_units_and_blanks(sky):
    base, truth, _ = sky
    table = Table(
        {name: np.ma.array(np.radians(truth[name][:2].value), mask=[0, 1]) for name in ("ra", "dec")}
    )
    table["ra"].unit = table["dec"].unit = "rad"
    forced = to_astropy(force_tile(table, base / "fulldepth", TILE))
    assert forced["ra"][0] == pytest.approx(truth["ra"][0])
    assert flows.has_flag(forced, "OFF_IMAGE").tolist() == [False, True]


def test_a_star_just_off_the_image_does_not_leak_into_positions_near_it(tmp_path):
    coadds, _ = simulate_coadds(TILE, size=64)
    image = np.random.default_rng(0).normal(size=coadds.image.shape) / np.sqrt(coadds.invvar)
    image += 2e4 * np.array(
        [coadd_psf(band, coadds.frame, 0, 0, 70)[71:135, 40:104] for band in coadds.bands]
    )
    write_coadds(tmp_path, replace(coadds, image=image))
    ra, dec = coadds.frame.to_sky([27.5, 33, 30], [0.2, 1.5, 3])  # the star is at (30, -1)
    table = to_astropy(force_tile({"ra": ra, "dec": dec}, tmp_path, TILE))
    assert (abs(table["flux_w1"]) < 60 * table["flux_w1"].unit).all()


def test_close_positions_on_blank_sky_get_no_large_and_opposite_fluxes(tmp_path):
    coadds, _ = simulate_coadds(TILE, size=64)
    noise = np.random.default_rng(0).normal(size=coadds.image.shape) / np.sqrt(coadds.invvar)
    write_coadds(tmp_path, replace(coadds, image=noise))
    gaps = np.array([0, 1e-6, 0.01, 0.1, 0.4, 0.6, 1])
    x = np.arange(8.0, 64, 8)
    ra, dec = coadds.frame.to_sky([*x, *(x + gaps)], 30)
    table = to_astropy(force_tile({"ra": ra, "dec": dec}, tmp_path, TILE))
    assert (abs(table["flux_w1"]) < 4 * table["dflux_total_w1"]).all()
    assert (table["dflux_total_w1"] < 4 * table["dflux_w1"]).all()


@pytest.mark.parametrize("ending", ["fits", "parquet"])
@pytest.mark.parametrize("rows", ["Étoile,{ra},{dec}\nfar,10,10\n", ""])
def test_the_command(sky, tmp_path, capsys, ending, rows):
    base, truth, _ = sky
    (tmp_path / "stars.csv").write_text("Name,RA,Dec\n" + rows.format(**truth[0]))
    options = ["--tile", TILE, "--coadds", str(base), "--out", str(tmp_path / f"out.{ending}")]
    assert main(["force", str(tmp_path / "stars.csv"), *options, "--epochs", "4,0-1"]) == 0
    table = flows.read_table(tmp_path / f"out.{ending}")
    assert table["epoch"].tolist() == [0, 1, 4] * 2 * bool(rows)
    if rows:
        assert table["id"][0] == "Étoile"
        assert "1 off the image" in capsys.readouterr().out
    assert main(["force", str(tmp_path / "stars.csv"), *options, "--epochs", "2"]) == 2
    assert "e002" in capsys.readouterr().err


def test_tile_takes_an_epoch(sky, tmp_path):
    base, truth, _ = sky
    assert (
        main(["tile", TILE, "--coadds", str(base), "--epoch", "4", "--out", str(tmp_path / "t.parquet")]) == 0
    )
    brightest = np.sort(flows.read_table(tmp_path / "t.parquet")["flux_w1"])[::-1]
    assert abs(brightest / truth["flux_w1"][0] - 0.5).min() < 0.02


def test_real_light_curves_average_to_the_full_depth_flux(shared_data):
    base = shared_data / "unwise_1866p257"
    deep = to_astropy(fit_tile(read_coadds(base / "fulldepth", "1866p257")).table)
    for band in ("w1", "w2"):
        brightest = deep[[deep[f"flux_{band}"].argmax()]]
        curve = to_astropy(force_tile(brightest, base / "time_resolved", "1866p257", epochs="all"))
        assert len(curve) == 12
        assert (np.diff(curve["mjd"]) > 100).all()
        assert curve[f"flux_{band}"].mean() == pytest.approx(brightest[f"flux_{band}"][0], rel=0.05)


def test_force_agrees_with_the_blind_fit_on_a_real_spiral_and_its_stars(shared_data, tmp_path):
    with tarfile.open(shared_data / "unwise_cutouts/agc14.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    with pytest.warns(InputWarning, match="no such file"):
        blind = fit_tile(read_coadds(tmp_path, "0016p227")).table.to_pandas()
        forced = force_tile(blind, tmp_path, "0016p227").to_pandas()
    inner = blind[np.hypot(blind["x"] - 59, blind["y"] - 62) < 15]
    knots = inner[inner["flux_model_w1"] < 1000]
    assert (knots["flags_info_w1"] & InfoFlag.RESOLVED_GALAXY.value != 0).all()
    inner = inner.drop(knots.index)
    assert inner["extended"].tolist() == [True, False, False]
    assert inner["flux_model_w1"].iloc[0] > 6e4
    for band in ("w1", "w2"):
        assert (
            abs(forced[f"flux_{band}"] - blind[f"flux_{band}"]) / blind[f"dflux_total_{band}"]
        ).max() < 1 / 3


@pytest.mark.parametrize("length", [2, 6])
def test_a_mover_at_full_depth_has_an_error_that_covers_its_streak_or_a_flag(tmp_path, length):
    coadds, _ = simulate_coadds(TILE, size=96)
    streak = draw_points(
        coadds.frame.shape, 48 + length * np.linspace(-0.5, 0.5, 40), np.full(40, 30.0), np.full(40, 1e4 / 40)
    )
    light = [observe(streak, 0, partial(coadd_psf, band, coadds.frame)) for band in coadds.bands]
    write_coadds(tmp_path, replace(coadds, image=coadds.image + np.array(light)))
    for file in tmp_path.glob("*/*/*img*"):
        with fits.open(file, "update") as hdus:
            hdus[0].header.update(MJDMIN=57388.5 - 1826, MJDMAX=57388.5 + 1826)  # ten years about 2016
    ra, dec = coadds.frame.to_sky([48], [30])
    star = {"ra": ra, "dec": dec, "pmra": [-length * 2750 / 10], "pmdec": [0.0], "ref_epoch": [2016.0]}
    (row,) = force_tile(star, tmp_path, TILE).to_pylist()
    if length == 2:
        assert row["flux_w1"] < 0.97e4 and 0.4 < (1e4 - row["flux_w1"]) / row["dflux_total_w1"] < 2.5
    else:
        assert row["flags_info_w1"] & InfoFlag.POOR_FIT


def test_positions_too_dense_to_fit_are_refused(sky, monkeypatch):
    base, _, frame = sky
    monkeypatch.setattr(targets, "_MOST_PAIRS", 100_000)  # the real limit needs a larger image
    ra, dec = frame.to_sky(*np.mgrid[:96:1.5, :96:1.5].reshape(2, -1))
    for options in ({}, {"epochs": "all"}):
        with pytest.raises(InputError, match="too dense: 4,096 lie in 96×96"):
            force_tile({"ra": ra, "dec": dec}, base, TILE, **options)
