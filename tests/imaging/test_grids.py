"""Images on several grids, exposures, priors and apertures."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy.signal import fftconvolve

import flows
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.imaging import fit_images
from flows.cli import main

CENTRE = SkyCoord(30, 60, unit="deg")


def on_sky(east, north):
    return CENTRE.spherical_offsets_by(np.asarray(east) * u.arcsec, np.asarray(north) * u.arcsec)


def image(
    places,
    flux,
    pixel=0.5,
    fwhm=1.5,
    side=240,
    turn=0,
    flip=1,
    noise=1,
    seed=0,
    error=(0, 0),
    galaxy=None,
    **cards,
):
    """Gaussian stars, and perhaps a disc of (place, flux, radius, axis ratio, angle east of north)."""
    cos, sin = (pixel / 3600 * each(np.radians(turn)) for each in (np.cos, np.sin))
    header = fits.Header(
        {
            "CTYPE1": "RA---TAN",
            "CTYPE2": "DEC--TAN",
            "CRVAL1": 30.0,
            "CRVAL2": 60.0,
            "CRPIX1": side / 2 + 0.3,
            "CRPIX2": side / 2,
        }
        | {"CD1_1": -cos * flip, "CD1_2": sin, "CD2_1": sin * flip, "CD2_2": cos, "MAGZP": 22.5}
        | cards
    )
    sigma, (v, w) = fwhm / pixel / 2.355, np.mgrid[:side, :side]

    def star(x, y):
        return np.exp(-((w - x) ** 2 + (v - y) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)

    x, y = WCS(header).world_to_pixel(places)
    light = sum(f * star(a + error[0], b + error[1]) for a, b, f in zip(x, y, flux, strict=True))
    if galaxy:
        place, whole, radius, ratio, angle = galaxy
        fine = WCS(header).pixel_to_world(*((np.mgrid[: 3 * side, : 3 * side][::-1] - 1) / 3))
        east, north = (each.arcsec for each in place.spherical_offsets_to(fine))
        turned = (north + 1j * east) * np.exp(-1j * np.radians(angle))
        disc = (
            np.exp(-1.678 * np.hypot(turned.real, turned.imag / ratio) / radius)
            .reshape(side, 3, side, 3)
            .sum((1, 3))
        )
        light = light + fftconvolve(whole * disc / disc.sum(), star(12, 12)[:25, :25], "same")
    return fits.PrimaryHDU(light + np.random.default_rng(seed).normal(0, noise, light.shape), header)


def scattered(seed, step=18, reach=50):
    rng = np.random.default_rng(seed)
    east, north = np.mgrid[-reach : reach + 1 : step, -reach : reach + 1 : step].reshape(2, -1)
    return (
        east + rng.uniform(-2, 2, east.size),
        north + rng.uniform(-2, 2, east.size),
        rng.uniform(1e3, 8e3, east.size),
    )


def rows_at(catalog, places):
    rows, apart, _ = places.match_to_catalog_sky(SkyCoord(catalog["ra"], catalog["dec"]))
    return catalog[rows], apart.arcsec


def pulls(rows, band, flux):
    return (rows[f"flux_model_{band}"].value - flux) / np.hypot(
        rows[f"dflux_model_{band}"].value, 0.01 * flux
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_sharp_image_deblends_a_coarse_one_and_loses_nothing_by_it(seed):
    rng, (east, north, flux) = np.random.default_rng(seed), scattered(seed)
    places = on_sky([*east, *east[:8] + 3, -41], [*north, *north[:8], 13])
    sharp, coarse = np.r_[flux, flux[:8] / 2, 0], rng.uniform(2e3, 6e3, len(places))
    fine = image(places, sharp, seed=seed)
    wide = image(places, coarse, 2.2, 5.5, 80, rng.uniform(0, 360), rng.choice([-1, 1]), seed=seed + 9)
    both, alone = fit_images([wide, fine], bands=["k", "r"]), fit_images(fine, bands=["r"]).catalog
    rows, apart = rows_at(both.catalog, places)
    assert apart.max() < 0.3 and len(both.catalog) <= len(places) + 1
    assert abs(pulls(rows, "k", coarse)).max() < 4.5 and abs(pulls(rows, "r", sharp)).max() < 4.5
    assert np.median(rows["dflux_total_k"].value / coarse) < 0.03
    assert set(alone["flux_r"].value) <= set(both.catalog["flux_r"].value)
    np.testing.assert_allclose(WCS(wide.header).world_to_pixel(places), [rows["x"], rows["y"]], atol=0.15)
    assert [each.shape for each in both.residual] == [(80, 80), (240, 240)]


def test_an_offset_is_measured_and_makes_no_galaxies():
    east, north, flux = scattered(1)
    places = on_sky(east, north)
    catalog = fit_images([image(places, flux), image(places, flux / 2, seed=1, error=(0.8, -2.1))]).catalog
    assert catalog.meta["bands"]["b2"]["offset"] == pytest.approx([0.8, -2.1], abs=0.03)
    assert len(catalog) == len(places) and catalog["extended"].sum() <= 1
    assert abs(pulls(rows_at(catalog, places)[0], "b2", flux / 2)).max() < 4


@pytest.mark.parametrize(("radius", "whole"), [(2.0, 3e4), (9.0, 3e5)])
def test_a_galaxy_keeps_its_shape_on_a_turned_and_mirrored_grid(radius, whole):
    east, north, flux = scattered(2, step=25)
    far = np.hypot(east, north) > 20
    places, disc = on_sky(east[far], north[far]), [CENTRE, whole, radius, 0.4, 30]
    first = image(places, flux[far], galaxy=disc)
    disc[1] = whole / 3
    second = image(places, flux[far], 1.1, 2.8, 140, 70, -1, seed=1, galaxy=disc)
    catalog = fit_images([second, first], apertures=[2 * radius]).catalog
    row = rows_at(catalog, CENTRE[None])[0][0]
    assert [row["flux_model_b1"].value, row["flux_model_b2"].value] == pytest.approx(
        [whole / 3, whole], rel=0.04
    )
    assert row["position_angle_north"].value == pytest.approx(30, abs=2)
    assert [row["radius_arcsec"].value, 1.1 * row["radius"].value] == pytest.approx([radius] * 2, rel=0.1)
    x, y = WCS(first.header).world_to_pixel(CENTRE)
    inside = np.hypot(*(np.indices(first.data.shape) - np.array([y, x])[:, None, None])) < 4 * radius
    assert row["flux_aperture_b2"][0].value == pytest.approx(first.data[inside].sum(), rel=0.02)
    # The catalog, as priors, gives the shape to the coarse image alone.
    forced = fit_images(second, priors=catalog).catalog[row["id"]]
    assert forced["flux_model_b1"].value == pytest.approx(whole / 3, rel=0.05) and forced["extended"]


@pytest.mark.slow
def test_exposures_share_a_flux_and_reach_deeper_together():
    east, north, flux = scattered(3)
    places = on_sky([*east, *east[:20] + 9], [*north, *north[:20] + 9])
    flux = np.append(flux, np.full(20, 3.6 * np.sqrt(4 * np.pi) * 3 / 2.355))  # 3.6σ in each
    exposures = [image(places, flux, turn=20 * k, side=340, seed=k) for k in range(4)]
    exposures[1].data *= 10
    exposures[1].header["MAGZP"] = 25.0
    four, one = fit_images(exposures, bands="r,r,r,r").catalog, fit_images(exposures[0], bands="r").catalog
    (rows, apart), (single, alone) = rows_at(four, places), rows_at(one, places)
    assert (apart[-20:] < 1).sum() >= 17 > 6 >= (alone[-20:] < 1).sum() and len(four) <= len(places) + 1
    assert np.median(rows["dflux_r"].value[:-20] / single["dflux_r"].value[:-20]) == pytest.approx(
        0.5, abs=0.05
    )
    assert abs(pulls(rows, "r", flux)[apart < 1]).max() < 4


def test_exposures_with_no_zero_point_are_matched_by_their_stars_and_a_spoilt_one_is_left_out():
    east, north, flux = scattered(4)
    places = on_sky(east, north)
    first, second = (
        image(places, flux * scale, seed=seed, turn=seed, side=280) for seed, scale in ((0, 1), (5, 3))
    )
    x, y = np.rint(WCS(second.header).world_to_pixel(places[7])).astype(int)
    second.data[y - 1 : y + 1, x - 4 : x + 4] = np.nan
    for each in (first, second):
        del each.header["MAGZP"]
    catalog = fit_images([first, second], bands=["r", "r"]).catalog
    rows = rows_at(catalog, places)[0]
    assert catalog.meta["bands"]["r"]["exposures"][0]["flux_scale"] == pytest.approx(1 / 3, rel=0.01)
    assert abs(pulls(rows, "r", flux)).max() < 4 and rows["qf_r"][7] > 0.99


def test_images_that_overlap_in_part_give_nan_and_those_apart_are_refused():
    east, north, flux = scattered(5, reach=110)
    places = on_sky(east, north)
    west, east, far = (image(places, flux, CRPIX1=at, seed=k) for k, at in enumerate((50.0, 190.0, 900.0)))
    catalog = fit_images([west, east]).catalog
    for band, hdu in (("b1", west), ("b2", east)):
        x, y = WCS(hdu.header).world_to_pixel(SkyCoord(catalog["ra"], catalog["dec"]))
        is_off = np.maximum(abs(x - 119.5), abs(y - 119.5)) > 120
        assert is_off.sum() > 10
        assert (np.isnan(catalog[f"flux_{band}"]) == is_off).all()
        assert (flows.has_flag(catalog, "OFF_IMAGE", band) == is_off).all()
    with pytest.raises(InputError, match="image 3: no overlap with image 1, image 2"):
        fit_images([west, east, far], sigma=1, fwhm=3)


def test_priors_keep_their_order_and_columns_and_take_no_neighbours_light(tmp_path):
    east, north, flux = scattered(6)
    image(on_sky(east, north), flux).writeto(tmp_path / "a.fits")
    places = on_sky(
        [east[3], east[8] + 1, 500, east[3], east[0]], [north[3], north[8], 0, north[3], north[0]]
    )
    notes = ["=1+1", "007", "é, ü", "", "-12:30"]
    Table({"ra": places.ra.deg, "dec": places.dec.deg, "note": notes, "flux_b1": [1.5] * 5}).write(
        tmp_path / "p.csv"
    )
    for ending in ("ecsv", "csv", "fits", "parquet"):
        words = f"fit {tmp_path}/a.fits --priors {tmp_path}/p.csv --apertures 1,4 --out {tmp_path}/o.{ending}"
        assert main(words.split()) == main(words.split()) == 0
        table = flows.read_table(tmp_path / f"o.{ending}")
        np.testing.assert_allclose(
            table["flux_b1"], [flux[3], 0, np.nan, flux[3], flux[0]], rtol=0.02, atol=40
        )
        np.testing.assert_allclose(table["ra"], places.ra.deg, rtol=1e-10)
        assert flows.has_flag(table, "COINCIDENT").tolist() == [True, False, False, True, False]
        assert table["note"].tolist() == ["'" * (ending == "csv") + notes[0], *notes[1:]]
        assert (table["flux_b1_input"] == 1.5).all()
        wide = table["flux_aperture_b1_2"] if "csv" in ending else table["flux_aperture_b1"][:, 1]
        np.testing.assert_allclose(wide, [flux[3], 0, np.nan, flux[3], flux[0]], rtol=0.02, atol=60)


def test_apertures_follow_the_psf_and_their_errors_are_honest():
    east, north, flux = scattered(7, step=10)
    places = on_sky(east, north)
    rows = rows_at(fit_images(image(places, flux / 4), apertures=[1, 3] * u.arcsec).catalog, places)[0]
    blurred = (1.5 / 2.355) ** 2 + 0.5**2 / 12
    expected = flux[:, None] / 4 * (1 - np.exp(-np.array([1, 9]) / (2 * blurred)))
    deviations = (rows["flux_aperture_b1"].value - expected) / rows["dflux_aperture_b1"].value
    np.testing.assert_allclose(np.median(rows["flux_aperture_b1"].value / expected, axis=0), 1, atol=0.02)
    assert 0.7 < deviations[:, 1].std() < 1.4


@pytest.mark.filterwarnings("ignore::crowdsource_core.errors.InputWarning")
@pytest.mark.slow
def test_wise_alone_keeps_its_sources_and_galex_alone_makes_few(shared_data):
    wise = sorted((shared_data / "ic494").glob("WISE*"))
    two, four = fit_images(wise[:2]).catalog, fit_images(wise).catalog
    plain = two[two["flux_w1"] > 10 * two["dflux_total_w1"]]
    assert len(plain) > 60 and rows_at(four, SkyCoord(plain["ra"], plain["dec"]))[1].max() < 0.01
    galex = fit_images(sorted((shared_data / "ic494").glob("GALEX*"))).catalog
    assert flows.is_clean(galex, "fuv").sum() <= 5 <= flows.is_clean(galex, "nuv").sum() <= len(galex) < 40


def beside_a_galaxy(radius, whole, **options):
    east, north, flux = scattered(2, step=25)
    far = np.hypot(east, north) > 20
    return image(on_sky(east[far], north[far]), flux[far], galaxy=[CENTRE, whole, radius, 0.8, 30], **options)


@pytest.mark.slow
@pytest.mark.parametrize(("sharp", "coarse"), [(4, 6), (1, 3)])
def test_a_galaxy_that_is_wider_in_a_coarser_band_gets_all_its_light_there(sharp, coarse):
    images = [beside_a_galaxy(sharp, 2e5), beside_a_galaxy(coarse, 2e5, fwhm=3, seed=1)]
    row = rows_at(fit_images(images).catalog, CENTRE[None])[0][0]
    assert [row["flux_model_b1"].value, row["flux_model_b2"].value] == pytest.approx([2e5] * 2, rel=0.04)


@pytest.mark.slow
def test_an_aperture_holds_its_light_when_a_later_image_reshapes_the_source(shared_data):
    nuv, w1 = (shared_data / "ic494" / f"{name}.fits" for name in ("GALEX_NUV", "WISE_W1"))
    both = fit_images([nuv, w1], apertures=[20]).catalog
    row = both[np.nanargmax(both["flux_model_w1"] * both["extended"])]
    alone = rows_at(fit_images(nuv, apertures=[20]).catalog, SkyCoord([row["ra"]], [row["dec"]]))[0][0]
    assert row["flux_aperture_nuv"].value == pytest.approx(alone["flux_aperture_nuv"].value, rel=0.2)


def test_a_prior_with_no_shape_gets_that_of_the_galaxy_that_it_lies_on():
    row = fit_images(beside_a_galaxy(4, 2e5), priors=CENTRE[None]).catalog[0]
    assert row["extended"] and row["radius_arcsec"].value == pytest.approx(4, rel=0.1)


@pytest.mark.slow
def test_a_large_offset_on_a_shared_grid_is_found_or_else_told():
    east, north = np.random.default_rng(4).uniform(-45, 45, (2, 30))
    places, flux = on_sky(east, north), np.geomspace(1e3, 2e4, 30)
    catalog = fit_images([image(places, flux), image(places, flux, seed=1, error=(14, 0))]).catalog
    assert catalog.meta["bands"]["b2"]["offset"] == pytest.approx([14, 0], abs=0.05)
    with pytest.warns(InputWarning, match="check its WCS"):
        fit_images([image(places, flux), image(on_sky(-east, north), flux, seed=1)])


def test_an_exposure_that_is_named_twice_is_refused():
    east, north, flux = scattered(1)
    with pytest.raises(InputError, match="image 2: has the same pixels as image 1"):
        fit_images([image(on_sky(east, north), flux)] * 2, bands=["r", "r"])
