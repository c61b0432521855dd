"""Images say what their pixels mean, and `fit` believes them."""

import numpy as np
import pytest
from astropy.coordinates import FK4, SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS

from crowdsource_core.errors import InputError
from crowdsource_core.unwise.coadds.reading import wcs_header
from crowdsource_core.validation import simulate_coadds

TAN = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 215.0,
    "CRVAL2": 53.0,
    "CRPIX1": 40.5,
    "CRPIX2": 30.5,
}
TAN |= {"CD1_1": -1 / 3600, "CD2_2": 1 / 3600}
BEND = {"A_ORDER": 2, "B_ORDER": 2, "B_0_2": 1e-3}
SIP = TAN | BEND | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}


@pytest.fixture(scope="module")
def stars(field):
    return field((60, 80), fluxes=(2000, 9000))


@pytest.fixture
def fluxes(stars, fit):
    def fluxes(image, **options):
        rows = stars.match(fit(image, psf=stars.psf(), **options))[0]
        return np.array([rows["flux_b1"].value, rows["dflux_b1"].value], float)

    return fluxes


@pytest.fixture
def with_extensions(tmp_path):
    def with_extensions(image, header=None, **others):
        more = [fits.ImageHDU(pixels, fits.Header(cards), name) for name, (pixels, cards) in others.items()]
        fits.HDUList([fits.PrimaryHDU(image, fits.Header(header or {})), *more]).writeto(tmp_path / "e.fits")
        return tmp_path / "e.fits"

    return with_extensions


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        (["CRVAL1  = 2.15D+02", "CD1_1   = -2.7777777777778D-04"], "icrs"),
        (["crval1  = 2.15d2"], "icrs"),
        (["CRVAL2  = '53.0'", "HIERARCH CRPIX1 = 40.5"], "icrs"),
        (["EPOCH   = 4"], "icrs"),
        (["EPOCH   = -1", "RADESYS = 'FK5'"], "icrs"),
        (["EPOCH   = 2015.5", "EQUINOX = 2000"], "icrs"),
        (["EPOCH   = 2015.5", "RADESYS = 'ICRS'"], "icrs"),
        (["EQUINOX = 0"], "icrs"),
        (["EPOCH   = 1.95D3"], FK4()),
        (["EQUINOX = 'B1950'"], FK4()),
        (["A_ORDER = 2", "B_ORDER = 2", "A_1_1   = 1E-2"], "icrs"),
    ],
)
def test_a_wcs_however_its_cards_are_written(stars, fit, save, tmp_path, cards, frame):
    keywords = [card.removeprefix("HIERARCH ").split("=")[0].strip().upper() for card in cards]
    path = save(stars.image, **{key: value for key, value in TAN.items() if key not in keywords})
    content = path.read_bytes()
    end = content.index(b"END".ljust(80))
    path.write_bytes(
        (content[:end] + "".join(card.ljust(80) for card in [*cards, "END"]).encode()).ljust(2880)
        + content[2880:]
    )
    table = fit(path, psf=stars.psf(), sigma=1)
    world = WCS(TAN).all_pix2world(table["x"], table["y"], 0)
    assert (
        SkyCoord(table["ra"], table["dec"])
        .separation(SkyCoord(*world, unit="deg", frame=frame).icrs)
        .arcsec.max()
        < 0.04
    )
    fit.result.write_images(tmp_path / "r.fits")
    shown = WCS(fits.getheader(tmp_path / "r.fits", 1), fix=False).pixel_to_world(table["x"], table["y"])
    assert SkyCoord(table["ra"], table["dec"]).separation(shown.icrs).arcsec.max() < 0.04


def test_an_epoch_that_may_be_a_date_is_refused(stars, fit, save):
    assert len(fit(save(stars.image, **TAN, EPOCH=2013.4, RADECSYS="ICRS"), psf=stars.psf()))
    with pytest.raises(InputError, match=r"fits: EPOCH = 2013.4 may be its equinox or its date"):
        fit(save(stars.image, **TAN, EPOCH=2013.4))


@pytest.mark.parametrize(
    ("header", "follows"),
    [
        ({"BUNIT": "MJy/sr"}, True),
        ({"BUNIT": "uJy / arcsec2"}, True),
        ({"BUNIT": "ELECTRONS", "TELESCOP": "HST", "IDCSCALE": 1.0}, True),
        ({"BUNIT": "Jy/pixel", "TELESCOP": "HST"}, False),
        ({"BUNIT": "ELECTRONS/S", "TELESCOP": "HST", "IDCSCALE": 1.06, "DRIZCORR": "COMPLETE"}, False),
        ({"BUNIT": "DN"}, False),
    ],
)
def test_a_surface_brightness_is_multiplied_by_its_pixels_area(stars, fluxes, save, header, follows):
    area = 1 + 2e-3 * (stars.y - 29.5)
    expected = fluxes(stars.image) * (area if follows else 1)
    np.testing.assert_allclose(fluxes(save(stars.image, **SIP, **header)), expected, rtol=1e-3)


@pytest.mark.parametrize(("factor", "cards"), [(1, {}), (3600, {"BUNIT": "marcsec arcmin"}), (7e-14, {})])
def test_an_area_extension(stars, fluxes, with_extensions, factor, cards):
    area = np.ones((60, 1)) + 1e-3 * (np.arange(80) - 39.5)
    factor = 1000 / 60 if cards else factor
    found = fluxes(with_extensions(stars.image, TAN | {"BUNIT": "MJy/sr"}, AREA=(factor * area, cards)))
    np.testing.assert_allclose(found, fluxes(stars.image) * (1 + 1e-3 * (stars.x - 39.5)), rtol=1e-3)


@pytest.mark.parametrize("form", ["packed", "unpacked", "with blanks", "undone"])
def test_asinh_pixels(stars, fluxes, save, tmp_path, form):
    cards, asinh = {"BSOFTEN": 3.0, "BOFFSET": 99.0}, 2.5 / np.log(10) * np.arcsinh((stars.image - 99) / 6)
    if form == "with blanks":
        asinh[0, :2] = np.inf, -999
    if form == "packed":
        hdu = fits.CompImageHDU(asinh, fits.Header(cards))
        hdu.scale("int16", bscale=3e-4, bzero=2)
        hdu.writeto(path := tmp_path / "stack.fits")
    else:
        path = save(stars.image if form == "undone" else asinh, **cards)
    np.testing.assert_allclose(fluxes(path, sigma=1), fluxes(stars.image, sigma=1), rtol=2e-3)


@pytest.mark.parametrize(
    ("kind", "gain", "level"),
    [
        ("u2", 16, 0),
        ("u4", 16, 2**31),
        ("u8", 16, 0),
        ("u8", 16, 2**63 + 5),
        ("i8", 16, -(2**60)),
        ("f8", 1, 1e6),
        ("f8", 1, -1e11),
        ("f4", 1, 1e5),
        ("f4", 1e-33, 0),
        ("f4", 1e33, 0),
        ("f8", 1e-200, 0),
        ("f8", 1e200, 1e207),
    ],
)
def test_every_number_type_and_range(stars, fit, fluxes, kind, gain, level):
    plain = np.rint(16 * stars.image) / 16
    expected, pixels = fluxes(plain), (gain * plain).astype(kind) + np.array(level).astype(kind)
    residual = fit.result.residual
    np.testing.assert_allclose(fluxes(pixels) / gain / expected, 1, atol=0.01)
    assert np.median(fit.result.sky) == pytest.approx(level + 100 * gain, rel=1e-3)
    if abs(level / gain) < 1e12:  # beyond that, not even a double holds the sum
        np.testing.assert_allclose(fit.result.residual / gain, residual, atol=0.5)


def test_scaled_integers_on_a_pedestal_with_a_blank_of_zero(stars, fit, fluxes, tmp_path):
    stored = np.rint(16 * stars.image).astype("i2")
    stored[3, 3] = 0
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(BSCALE=1 / 16, BZERO=1e8, BLANK=0)
    hdu.writeto(tmp_path / "a.fits")
    np.testing.assert_allclose(fluxes(stored / 16, sigma=1), fluxes(tmp_path / "a.fits", sigma=1), rtol=2e-3)
    assert np.argwhere(np.isnan(fit.result.data[0])).tolist() == [[3, 3]]


@pytest.mark.parametrize(
    ("kind", "power"), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)]
)
def test_a_ccddata_file(stars, fluxes, fit, tmp_path, kind, power):
    spoilt, mask = stars.plus(20, 20, 3000).image, np.hypot(*np.ogrid[-20:40, -20:60]) < 7
    expected = fluxes(spoilt, sigma=1.3, mask=mask.astype("u1"))
    noise = kind(np.full(mask.shape, 1.3**power))
    CCDData(spoilt, unit="adu", mask=mask, uncertainty=noise).write(path := tmp_path / "ccd.fits")
    np.testing.assert_allclose(fluxes(path), expected, rtol=1e-4)
    assert not fit.result.used[0][mask].any()
    np.testing.assert_allclose(fluxes(path, sigma=f"{path}[UNCERT]"), expected, rtol=1e-4)


def test_errors_in_another_unit_and_a_mask_whose_bits_inform(stars, fluxes, fit, with_extensions):
    bits = np.where(stars.image > 105, 32, 0).astype("i4")
    bits[0] = 1
    planes = {
        "MASK": (bits, {"MP_BAD": 0, "HIERARCH MP_DETECTED": 5}),
        "VARIANCE": (0 * bits + 1e6, {"BUNIT": "mJy2"}),
    }
    found = fluxes(with_extensions(stars.image, {"BUNIT": "Jy"}, **planes))
    np.testing.assert_array_equal(fit.result.used[0], bits != 1)
    np.testing.assert_allclose(found, fluxes(stars.image, sigma=1), rtol=2e-3)


def test_dead_pixels_under_good_weights_get_none(stars, fit):
    image = stars.image.copy()
    image[45:], image[20] = 0, 0
    fit(image, sigma=1, psf=stars.psf())
    np.testing.assert_array_equal(np.isfinite(fit.result.data[0]), image != 0)


@pytest.mark.parametrize("cards", [{"MAGZERO": 22.5}, {"BUNIT": "nanomaggy"}, {}])
def test_a_wise_cutout_in_ab_gives_the_magnitudes_of_one_in_vega(fit, save, cards):
    coadds = simulate_coadds("1497p015", size=64)[0]
    header = wcs_header(coadds.frame) | {"FILTER": "W1"} | cards
    vega = fit(save(coadds.image[0], **header, MAGSYS="Vega"))
    ab = fit(save(coadds.image[0] * 10 ** (-0.4 * 2.699), **header, MAGSYS="AB"))
    for name in ("mag_w1", "mag_ab_w1", "dflux_w1"):
        np.testing.assert_allclose(np.sort(ab[name].value)[:10], np.sort(vega[name].value)[:10], rtol=2e-3)


def test_small_linear_pixels_under_the_cards_of_asinh_are_refused(stars, fit, save):
    with pytest.raises(InputError, match=r"fits: .*BSOFTEN"):
        fit(save(stars.image / 1000, BSOFTEN=3.0, BOFFSET=99.0))


def test_a_mask_of_the_sources_is_not_taken_for_bad_pixels(stars, fluxes, with_extensions, save):
    path = with_extensions(stars.image, MASK=((stars.image > np.median(stars.image) + 5).astype("u1"), {}))
    with pytest.raises(InputError, match=r"e.fits: its MASK hides every source.*--mask"):
        fluxes(path)
    np.testing.assert_allclose(fluxes(path, mask=save(0 * stars.image)), fluxes(stars.image), rtol=1e-4)


def test_an_image_has_the_extensions_that_stand_before_it(stars, fluxes, with_extensions):
    path = with_extensions(None, UNC=(np.full_like(stars.image, 1.2), {}), IMAGE=(stars.image, {}))
    np.testing.assert_allclose(fluxes(f"{path}[IMAGE]"), fluxes(stars.image, sigma=1.2), rtol=1e-4)
