"""Real images, with no PSF given and no tuning."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from threadpoolctl import threadpool_limits

import flows

pytestmark = pytest.mark.slow


def scatter(values):
    return 1.4826 * np.median(abs(values - np.median(values)))


def places(table):
    return SkyCoord(table["ra"], table["dec"])


def test_glimpse_has_every_catalog_star(fit, shared_data):
    table = fit(shared_data / "glimpse/spitzer_example_image.fits", threads=2, bands=["b1"])
    published = Table.read(shared_data / "glimpse/spitzer_example_catalog.xml")
    rows, apart, _ = SkyCoord(published["l"], published["b"], frame="galactic").match_to_catalog_sky(
        places(table)
    )
    millijansky = table["flux_b1"].value[rows] * 1e9 * np.radians(1.2 / 3600) ** 2
    difference = 2.5 * np.log10(millijansky / np.asarray(published["f4_5"]))
    assert np.sum(apart.arcsec < 1.2) == 224
    assert scatter(difference) <= 0.054
    assert abs(np.median(difference)) < 0.15
    assert np.sum(abs(difference - np.median(difference)) > 0.2) <= 6


def test_two_neowise_frames_agree(fit, shared_data):
    first, second = (
        fit(path, threads=2, bands=["b1"]) for path in sorted((shared_data / "neowise_frames").glob("*.fits"))
    )
    rows, apart, _ = places(first).match_to_catalog_sky(places(second))
    matched = apart.arcsec < 2
    bright = matched & (first["mag_b1"] > 9) & (first["mag_b1"] < 12)
    assert matched.sum() >= 660
    assert bright.sum() > 80
    difference = (first["mag_b1"] - second["mag_b1"][rows]).value
    assert scatter(difference[bright]) <= 0.046  # mostly photon noise; so few stars fix it only to 0.004
    assert scatter(difference[matched & (first["mag_b1"] > 8) & (first["mag_b1"] < 10.5)]) <= 0.028
    assert np.median(apart.arcsec[bright]) <= 0.18
    for x, y in [(120, 182), (225, 788), (313, 645), (417, 635)]:  # their cores are NaN
        assert np.sum((np.hypot(first["x"] - x, first["y"] - y) < 3) & (first["mag_b1"] < 7.5)) == 1


def test_allwise_stars_are_one_row_each_and_have_no_colour(fit, shared_data):
    images, errors = (
        sorted((shared_data / "allwise_ngc309").glob(f"w?-{kind}.fits")) for kind in ("int", "unc")
    )
    table = fit(*images, sigma=errors, bands=["w1", "w2"])
    bright = table[(table["mag_w1"] < 13) & (table["spread_model_w1"] < 0.003) & flows.is_clean(table)]
    assert len(bright) >= 10
    assert abs(np.median(bright["mag_w1"] - bright["mag_w2"])) < 0.1
    for star in bright:
        is_double = (
            np.hypot(star["x"] - 118, star["y"] - 426) < 2
        )  # one star leaves a companion in both bands
        assert (
            np.sum(np.hypot(table["x"] - star["x"], table["y"] - star["y"]) < 6.5) == 1 + is_double
        )  # a FWHM
        around = np.s_[
            :, round(star["y"]) - 6 : round(star["y"]) + 7, round(star["x"]) - 6 : round(star["x"]) + 7
        ]
        peak = fit.result.model[around].max((1, 2))
        assert (fit.result.residual[around].std((1, 2)) < 0.03 * peak).all()


def test_a_large_galaxy_is_one_row_with_its_whole_flux(fit, shared_data):
    table = fit(shared_data / "unwise_cutouts/NGC3683-custom-image-W1.fits")
    (galaxy,) = table[np.hypot(table["x"] - 67, table["y"] - 67) < 12]
    assert 22.5 - 2.5 * np.log10(galaxy["flux_model_w1"]) == pytest.approx(8.23, abs=0.2)


@pytest.mark.slow
def test_galaxies_and_stars_agree_with_sdss(fit, shared_data):
    table = fit(shared_data / "sdss/frame-r-000094-1-0012.fits.bz2", threads=2, bands=["b1"])
    sdss = Table.read(shared_data / "sdss/stripe82_photoobj.csv")
    sdss = sdss[(abs(sdss["cmodel_mag"] - 17.5) < 2.5) & (sdss["saturated"] == 0)]
    rows = table[np.hypot(*(np.subtract.outer(np.array(sdss[a]), table[a].value) for a in "xy")).argmin(1)]
    error, star = 22.5 - 2.5 * np.log10(rows["flux_model_b1"].value) - sdss["cmodel_mag"], sdss["star"] == 1
    assert rows["extended"][~star].mean() > 0.9 > 0.1 > rows["extended"][star].mean()
    assert abs(np.median(error[~star])) < 0.1
    assert scatter(error[~star]) < 0.15
    assert scatter(error[star]) < 0.03


def test_the_threads_of_the_linear_algebra_library_change_nothing(fit, shared_data):
    tables = []
    for threads in (1, 2):
        with threadpool_limits(threads, "blas"):
            tables.append(fit(shared_data / "twomass_m17/aK_asky_990502s1420186.fits.gz", bands=["b1"]))
    for name in ("x", "flux_b1"):
        np.testing.assert_array_equal(tables[0][name], tables[1][name])
