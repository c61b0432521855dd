"""Images and PSFs as a notebook has them; and images of few photons, or of trailed stars."""

import astropy.units as u
import numpy as np
import pytest
from astropy.convolution import CustomKernel
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.table import QTable
from astropy.wcs import WCS
from photutils.psf import CircularGaussianPRF, ImagePSF
from scipy import ndimage

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.imaging import fit_images
from crowdsource_core.imaging.surveys import survey_of

CARDS = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 10.0,
    "CRVAL2": 5.0,
    "CRPIX1": 9.0,
    "CRPIX2": 9.0,
    "CDELT1": -1e-4,
    "CDELT2": 1e-4,
}


def test_every_container_gives_the_catalog_of_the_file(field, save):
    stars, wcs = field(), WCS(fits.Header(CARDS))
    bad = np.zeros(stars.image.shape, bool)
    bad[40:44, 20:90] = True
    spoilt, ones = np.where(bad, 1e6, stars.image), np.ones(stars.image.shape)
    expected = fit_images(save(np.where(bad, np.nan, stars.image), **CARDS), sigma=1).catalog
    science = fits.ImageHDU(spoilt, fits.Header(CARDS), "SCI")
    for given, options in (
        (np.ma.array(spoilt, mask=bad), {"sigma": ones}),
        (spoilt, {"invvar": ones, "mask": bad}),
        (science, {"sigma": 1, "mask": bad}),
        (
            fits.HDUList(
                [
                    fits.PrimaryHDU(),
                    science,
                    fits.ImageHDU(ones, name="ERR"),
                    fits.ImageHDU(1 * bad, name="DQ"),
                ]
            ),
            {},
        ),
        (NDData(spoilt, VarianceUncertainty(ones), bad, wcs, {"a long key": object()}), {}),
        (CCDData(spoilt, InverseVariance(ones), bad, wcs, unit="adu"), {}),
        (CCDData(spoilt, StdDevUncertainty(1000 * ones, unit="uJy"), bad, wcs, unit="mJy"), {}),
    ):
        catalog = fit_images(given, **options).catalog
        assert isinstance(catalog, QTable)
        for name in {"x", "ra", "flux_b1", "dflux_b1"} & {*catalog.colnames}:
            np.testing.assert_allclose(catalog[name].value, expected[name].value, rtol=1e-5)
    assert catalog["flux_b1"].unit == u.mJy and "ra" in catalog.colnames
    np.testing.assert_allclose(catalog["mag_b1"].value, catalog["flux_b1"].to(u.ABmag).value, atol=1e-3)


def test_a_psf_may_be_an_array_a_kernel_or_a_model(field):
    stars = field()
    for psf in (stars.psf(), CustomKernel(stars.psf()), ImagePSF(stars.psf()), fits.PrimaryHDU(stars.psf())):
        stars.assert_measured(fit_images(stars.image, psf=psf).catalog, tolerance=0.01)
    model, (y, x) = CircularGaussianPRF(fwhm=2.5, x_0=30.2, y_0=20.7, flux=900), np.mgrid[:50, :60]
    row = fit_images(model(x, y) + np.random.default_rng(0).normal(size=x.shape), psf=model).catalog[0]
    assert [row["x"].value, row["y"].value, row["flux_b1"]] == pytest.approx([30.2, 20.7, 900], rel=0.015)
    assert model.x_0 == 30.2


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        (np.ones(9), {}, "must be arrays"),
        (np.ones((2, 2, 9, 9)), {}, r"image 1 has the shape \(2, 2, 9, 9\), but must be a 2-D array"),
        ({"a": 1}, {}, "is a dict, but must be"),
        (fits.PrimaryHDU(), {}, "must be a 2-D array"),
        (np.ones((9, 9)), {"psf": 2.5}, "psf is a float .* an astropy kernel"),
        (np.ones((9, 9)), {"fwhm": "wide"}, "fwhm must be a plain number"),
        (np.ones((9, 9)), {"sigma": np.ones((9, 8))}, "different pixel grids"),
        ([np.ones((9, 9)), np.ones((9, 8))], {}, "has no WCS to place it"),
        (np.ones((9, 9)), {"apertures": [2 * u.arcsec]}, "radii in pix"),
        (np.ones((9, 9)), {"settings": {"threshold": 3}}, "must be a FitSettings"),
        (np.ones((9, 9)), {"priors": {"ra": [1], "dec": [2]}}, "needs the columns x and y"),
    ],
)
@pytest.mark.filterwarnings("ignore::crowdsource_core.errors.InputWarning")
def test_a_wrong_argument_is_told_what_would_be_right(images, options, message):
    with pytest.raises(InputError, match=message):
        fit_images(images, **options)


@pytest.mark.parametrize("sky", [0.005, 0.05, 0.5, 4])
@pytest.mark.filterwarnings("ignore::crowdsource_core.errors.InputWarning")
def test_an_empty_sky_of_few_photons_has_no_sources(sky):
    counts = np.random.default_rng(1).poisson(sky, (300, 300))
    flat = 1 + 0.1 * np.linspace(-1, 1, 300)
    fitted = fit_images(counts / (180 * flat), fwhm=3)
    assert len(fitted.catalog) <= 1
    assert fitted.sky.mean() == pytest.approx(sky / 180, rel=0.1)


@pytest.mark.parametrize("sky", [0.03, 0.6])
def test_stars_of_few_photons_have_their_fluxes_and_honest_errors(field, sky):
    stars = field(shape=(240, 240), spacing=30, fluxes=(40, 3000))
    y, x = np.indices(stars.image.shape)
    light = sum(f * stars.profile(x - a, y - b) for a, b, f in zip(stars.x, stars.y, stars.flux, strict=True))
    catalog = fit_images(np.random.default_rng(2).poisson(light + sky)).catalog
    stars.assert_measured(catalog, reach=1, tolerance=0.04)
    assert not flows.is_clean(stars.strangers(catalog)).any()


@pytest.mark.parametrize(("length", "angle"), [(6, 0), (10, 35)])
def test_trailed_stars_give_their_psf(field, length, angle):
    stars = field(shape=(200, 200), spacing=33, fluxes=(3e3, 6e4))
    y, x = np.indices(stars.image.shape)
    steps = np.linspace(-length / 2, length / 2, 25) * np.exp(1j * np.radians(angle))
    light = sum(f * stars.profile(x - a, y - b) for a, b, f in zip(stars.x, stars.y, stars.flux, strict=True))
    light = np.mean([ndimage.shift(light, (step.imag, step.real), order=5) for step in steps], axis=0)
    catalog = fit_images(light + np.random.default_rng(0).normal(size=x.shape)).catalog
    stars.assert_measured(catalog)
    assert not flows.is_clean(stars.strangers(catalog)).any() and catalog["extended"].sum() <= 2


@pytest.mark.parametrize(
    ("cards", "band"),
    [
        ({"TELESCOP": "WISE", "BAND": 3}, "w3"),
        ({"ORIGIN": "2MASS", "FILTER": "h"}, "h"),
        ({"MPSTYPE": "AIS", "BAND": 1}, "nuv"),
        ({"ORIGIN": "SDSS", "FILTER": "g"}, "g"),
        ({"INSTRUME": "DECam", "FILTER": "z DECam SDSS c0004"}, "z"),
        ({"HIERARCH FPA.TELESCOPE": "PS1", "HIERARCH FPA.FILTER": "y.00000"}, "y"),
        ({"INSTRUME": "IRAC", "CHNLNUM": 2}, "irac2"),
        ({"TELESCOP": "JWST", "FILTER": "F444W", "PUPIL": "F470N"}, "f470n"),
        ({"TELESCOP": "my own", "FILTER": "r"}, None),
    ],
)
def test_surveys_name_their_bands(cards, band):
    assert getattr(survey_of(fits.Header(cards)), "band", None) == band
