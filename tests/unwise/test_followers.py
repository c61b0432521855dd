"""W3 and W4, which follow the sources of W1 and W2."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import flows
from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.errors import InputError
from crowdsource_core.fit import FitSettings
from crowdsource_core.fit.kernels.interpolation import resample
from crowdsource_core.unwise import coadd_psf, fit_tile, fit_tile_epochs, force_tile
from crowdsource_core.unwise.coadds.reading import write_coadds
from crowdsource_core.validation import simulate_coadds

TILE, BANDS = "1497p015", ("w1", "w2", "w3", "w4")
SMALL = FitSettings(subregion_size=100)  # seams at odd pixels


@pytest.fixture(scope="module")
def sky():
    """Coadds in four bands, the rows of two, the true W3 and W4 of those, and two sources that W1 lacks."""
    coadds, rng = simulate_coadds(TILE, size=203)[0], np.random.default_rng(0)
    two = to_astropy(fit_tile(coadds, SMALL).table)
    flux = np.zeros((len(two), 2))
    warm = np.argsort(-two["flux_w1"])[5:45:2]
    flux[warm] = rng.uniform([5e4, 1.5e6], [3e5, 6e6], (20, 2)) * ~two["extended"][warm, None].data
    grid = np.mgrid[20:185:2, 20:185:2].reshape(2, -1)
    clear = np.hypot(two["x"].value[:, None] - grid[0], two["y"].value[:, None] - grid[1]).min(0)
    first = grid[:, clear.argmax()]
    hidden = np.array([first, grid[:, (clear * (np.hypot(*(grid.T - first).T) > 40)).argmax()]]) + 0.3
    places = np.vstack([np.column_stack([two["x"], two["y"]]), hidden])
    planes = []
    for band, sigma, blur, own in zip(
        BANDS[2:], (500, 9000), (0, 0.9), np.vstack([flux, [[1e5, 0], [0, 3e6]]]).T, strict=True
    ):
        psf = np.pad(coadd_psf(band, coadds.frame, 100, 100), 80)
        light = sum(
            f * resample(psf, 242 - x, 242 - y, 203, 203)
            for (x, y), f in zip(places[own > 0], own[own > 0], strict=True)
        )
        # As in some releases, the weights ignore that the pixels of W4 share their noise.
        noise = ndimage.gaussian_filter(rng.normal(size=(203, 203)), blur)
        planes.append((light + sigma * noise, np.full((203, 203), (sigma * noise.std()) ** -2.0)))
    image, invvar = (
        np.concatenate([old, new], dtype="f4")
        for old, new in zip((coadds.image, coadds.invvar), zip(*planes, strict=True), strict=True)
    )
    counts = {name: getattr(coadds, name)[[0, 1, 0, 0]] for name in ("n_m", "n_u")}
    return replace(coadds, bands=BANDS, image=image, invvar=invvar, **counts), two, flux, hidden


@pytest.fixture(scope="module")
def four(sky):
    return fit_tile(sky[0], SMALL, keep_images=True)


def test_w1_and_w2_are_unchanged_and_the_others_are_honest(sky, four):
    (_, two, flux, _), table = sky, to_astropy(four.table)
    old = table[table["passno"] >= 0]
    for name in set(two.colnames) - {"unwise_objid", "snr_joint"}:
        np.testing.assert_array_equal(old[name], two[name], name)
    for band, true in zip(BANDS[2:], flux.T, strict=True):
        pulls = (old[f"flux_model_{band}"].value - true) / old[f"dflux_model_{band}"].value
        assert abs(pulls).max() < 4.5 and 0.75 < pulls[true == 0].std() < 1.2 and abs(pulls.mean()) < 0.2
        assert np.median(old[f"flux_{band}"].value[true > 0] / true[true > 0]) == pytest.approx(1, abs=0.05)
        assert np.median(old[f"dflux_total_{band}"] / old[f"dflux_{band}"]) < 1.5


def test_sources_that_only_a_follower_shows_are_found_and_measured_in_all_bands(sky, four):
    table, hidden = to_astropy(four.table), sky[3]
    new = table[table["passno"] < 0]
    new = new[np.argsort(-new["flux_w3"])]
    np.testing.assert_allclose(np.column_stack([new["x"], new["y"]]), hidden, atol=0.7)
    assert [new["flux_w3"][0], new["flux_w4"][1]] == pytest.approx([1e5, 3e6], rel=0.2)
    assert (abs(new["flux_w1"]) < 4 * new["dflux_total_w1"]).all()
    residual = ((sky[0].image - four.model - four.sky) * np.sqrt(sky[0].invvar))[2:]
    np.testing.assert_allclose(residual.std((1, 2)), 1, atol=0.05)


def test_the_order_of_the_bands_changes_nothing_and_force_agrees(sky, four, tmp_path):
    write_coadds(tmp_path, sky[0])
    table = to_astropy(four.table)
    warm = table[table["flux_w3"] > 10 * table["dflux_total_w3"]][
        "ra", "dec", "flux_w3", "flux_w4", "dflux_total_w4"
    ]
    forced = to_astropy(force_tile(warm, tmp_path, TILE, bands=("w4", "w1", "w3", "w2"), settings=SMALL))
    np.testing.assert_allclose(forced["flux_w3"], forced["flux_w3_input"], rtol=0.05)
    assert (abs(forced["flux_w4"] - warm["flux_w4"]) < warm["dflux_total_w4"]).all()
    with pytest.raises(InputError, match="w4 is too coarse"):
        force_tile(warm, tmp_path, TILE, bands=["w4"])


def test_over_epochs_they_have_a_flux_and_no_light_curve(shared_data, tmp_path):
    base, tile = shared_data / "unwise_1866p257/time_resolved", "1866p257"
    table = to_astropy(fit_tile_epochs(base, tile, bands=BANDS))
    assert np.isfinite(table["flux_w4"]).all() and "lightcurve_flux_w2" in table.colnames
    assert not {"lightcurve_flux_w3", "rchi2_curve_w3"} & {*table.colnames}
    brightest = table[[table["flux_w3"].argmax()]]
    curves = to_astropy(force_tile(brightest["ra", "dec"], base, tile, bands=BANDS, epochs="all"))
    np.testing.assert_allclose(curves["flux_w3"], brightest["flux_w3"][0], rtol=0.1)
    assert len(set(curves["flux_w1"])) == 12 and np.isnan(curves["dflux_epoch_w3"]).all()
    with pytest.raises(InputError, match=r"no full-depth coadds .* w3 and w4 have no others"):
        fit_tile_epochs(shutil.copytree(base, tmp_path / "alone"), tile, bands=BANDS)


@pytest.mark.slow
def test_a_run_of_four_bands_gives_the_tile_and_every_product(sky, four, tmp_path):
    write_coadds(tmp_path / "coadds", sky[0])
    options = {
        "keep_images": True,
        "artificial_stars": True,
        "fit": {"subregion_size": 100},
        "cluster": {"workers": 1},
    }
    survey = flows.load_survey(
        coadds=tmp_path / "coadds", tiles=TILE, out=tmp_path / "run", bands=BANDS, **options
    )
    assert flows.run_survey(survey).done == [TILE]
    run, expected = flows.open_run(survey.out), to_astropy(four.table)
    np.testing.assert_array_equal(run.tile(TILE)["flux_model_w4"], expected["flux_model_w4"])
    assert run.images(TILE)["model"].shape == (4, 203, 203)
    assert {"depth_w4.fits", "complete50_w1.fits"} <= {path.name for path in flows.write_maps(survey.out)}
    assert "W4 depth" in flows.write_report(survey.out).read_text()
    assert "W3: " in flows.show_place(survey.out, expected["ra"][99], expected["dec"][99], tmp_path / "a.png")
    legacy = flows.export_run(survey.out, tmp_path / "legacy")[0]
    assert legacy.name == f"{TILE}.12.cat.fits" and fits.getdata(legacy)["flux"].shape == (len(sky[1]), 2)
