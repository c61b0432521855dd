"""PSFs that are undersampled, that change across the image, or that few stars show."""

import numpy as np
import pytest
from astropy.io import fits

from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.fit import FitSettings
from crowdsource_core.imaging.pixels.background import without_sky
from crowdsource_core.imaging.pixels.regridding import binned
from crowdsource_core.imaging.psf.building import first_psf

SIDE = 112
AS_GIVEN = FitSettings(refine_psf=False)


def moffat(fwhm, dx, dy):
    core = fwhm**2 / (4 * (2 ** (1 / 3) - 1))
    return 2 / (np.pi * core) * (1 + (dx**2 + dy**2) / core) ** -3


def in_pixels(fwhm, dx, dy):
    """For offsets along a row and a column."""
    steps = (np.arange(7) - 3) / 7
    return moffat(fwhm, (dx[:, None] + steps), (dy[:, None] + steps)[..., None, None]).mean((1, 3))


def fine(fwhm, *, effective=True):
    offsets = np.arange(-60, 61) / 4
    return in_pixels(fwhm, offsets, offsets) if effective else moffat(fwhm, offsets, offsets[:, None])


@pytest.fixture
def drawn(field):
    """Stars summed over their pixels, with a width that may depend on the place."""

    def drawn(width, fluxes=(2e4, 3e5), spacing=16):
        stars, rng = field((SIDE, SIDE), spacing, fluxes=fluxes), np.random.default_rng(1)
        light = np.zeros((SIDE, SIDE))
        for x, y, flux in zip(stars.x, stars.y, stars.flux, strict=True):
            columns, rows = (np.flatnonzero(abs(np.arange(SIDE) - at) < 20) for at in (x, y))
            light[np.ix_(rows, columns)] += flux * in_pixels(width(x, y), columns - x, rows - y)
        stars.image = 100 + light + np.sqrt(25 + light / 4) * rng.normal(size=light.shape)
        return stars

    return drawn


def ratios(stars, table):
    return stars.match(table)[0]["flux_b1"].value / stars.flux


@pytest.mark.parametrize(
    ("fwhm", "given"), [(1.2, None), (1.2, "optical"), (1.2, "effective"), (1.2, "pixels")]
)
def test_an_undersampled_flux_is_the_same_anywhere_in_a_pixel(drawn, fit, save, fwhm, given):
    stars, psf = drawn(lambda x, y: fwhm), None
    if given == "pixels":
        psf = fine(fwhm)[::4, ::4]
    elif given:
        psf = save(fine(fwhm, effective=given == "effective"), OVERSAMP=4)
    table = fit(stars.image, psf=psf)
    ratio, off_centre = ratios(stars, table), np.hypot(stars.x - stars.x.round(), stars.y - stars.y.round())
    assert abs(np.polyfit(off_centre, ratio, 1)[0]) * np.sqrt(0.5) < 0.01
    assert ratio.std() < 0.006
    assert np.median(ratio) == pytest.approx(1, abs=0.02)
    assert stars.match(table)[1].max() < 0.03
    assert len(table) <= len(stars.x) + 1
    assert not table["extended"].any()
    pulls = fit.result.residual[0] / np.sqrt(25 + fit.result.model[0].clip(0) / 4)
    assert pulls[fit.result.model[0] > 200].std() < 1.8


def widening(x, y):
    """Not the same along the two axes, which a transposed reading would give away."""
    return 2.5 + 0.6 * x / SIDE - 0.2 * y / SIDE


def psfex_file(path, planes, **changes):
    cards = {"POLNAXIS": 2, "POLNGRP": 1, "POLDEG1": 2, "PSF_SAMP": 0.25}
    for axis, name in enumerate("XY", 1):
        cards |= {f"POLNAME{axis}": f"{name}_IMAGE", f"POLZERO{axis}": SIDE / 2, f"POLSCAL{axis}": SIDE}
    cards |= {f"PSFAXIS{axis}": size for axis, size in enumerate(planes.shape[::-1], 1)}
    column = fits.Column("PSF_MASK", f"{planes.size}E", dim=str(planes.shape[::-1]), array=planes[None])
    fits.BinTableHDU.from_columns([column], fits.Header(cards | changes), name="PSF_DATA").writeto(path)
    return path


@pytest.mark.parametrize("kind", ["webbpsf", "standard", "psfex"])
def test_a_psf_that_changes_is_followed_without_the_stars_help(drawn, fit, save, tmp_path, kind):
    nodes = [0, SIDE // 2, SIDE - 1]
    places = np.array([(x, y) for y in nodes for x in nodes])
    planes = np.array([fine(widening(*place)) for place in places])
    if kind == "webbpsf":
        cards = {f"DET_YX{i}": f"({y:.1f}, {x:.1f})" for i, (x, y) in enumerate(places)}
        psf = save(planes, OVERSAMP=4, **cards)
    elif kind == "standard":
        cards = {f"{card}{i + 1:02d}": at + 1 for card in ("IPSFX", "JPSFY") for i, at in enumerate(nodes)}
        psf = save(planes, NXPSFS=3, NYPSFS=3, **cards)
    else:
        x, y = (places.T + 1) / SIDE - 0.5
        terms = np.linalg.lstsq(np.array([x**0, x, x * x, y, x * y, y * y]).T, planes.reshape(9, -1))[0]
        psf = psfex_file(tmp_path / "model.psf", terms.reshape(6, *planes.shape[1:]))
    stars = drawn(widening, (5e3, 3e4))
    table = fit(stars.image, psf=psf, settings=AS_GIVEN)
    assert "changing across the image" in table.meta["bands"]["b1"]["psf"]
    assert len(table) == len(stars.x)
    for side in (stars.x < 32, stars.x > 80, stars.y < 32, stars.y > 80):
        assert np.median(ratios(stars, table)[side]) == pytest.approx(1, abs=0.01)
    pulls = fit.result.residual[0] / np.sqrt(25 + fit.result.model[0].clip(0) / 4)
    assert pulls[fit.result.model[0] > 100].std() < 1.2


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"DET_YX0": "(0, 0)"}, "does not place each of its 3 PSFs"),
        ({"DET_YX0": "(0, 0)", "DET_YX1": "(0, 9)", "DET_YX2": "(9, 0)"}, "rectangular grid"),
        ({"POLDEG1": 2}, "3 planes for a polynomial of degree 2"),
        ({"POLDEG1": 1, "POLNAME2": "MAG_AUTO"}, "varies with X_IMAGE, MAG_AUTO"),
    ],
)
def test_a_model_that_cannot_be_placed_is_refused(fit, save, tmp_path, cards, cause):
    planes = np.array([fine(2.5)] * 3)
    psf = psfex_file(tmp_path / "m.psf", planes, **cards) if "POLDEG1" in cards else save(planes, **cards)
    with pytest.raises(InputError, match=f"{psf.name}: .*{cause}"):
        fit(np.zeros((9, 9)), psf=psf)


def test_a_galaxy_under_a_few_stars_gives_them_no_wings_and_no_colour(field, fit):
    first, second = (field((160, 160), 40, fwhm, fluxes=(400, 900)) for fwhm in (3.0, 3.4))
    rows, columns = np.indices(first.image.shape)
    glow = 1500 * np.exp(-np.hypot(columns - 80, (rows - 80) / 0.7) / 25)
    with pytest.warns(InputWarning, match="too faintly"):
        table = fit(first.image + glow, second.image + glow)
    found, distance = first.match(table)
    ratio = np.array([found["flux_b1"].value / first.flux, found["flux_b2"].value / second.flux])
    ratio = ratio[:, distance < 1]
    assert ratio.shape[1] >= 10
    assert np.median(ratio[0] / ratio[1]) == pytest.approx(1, abs=0.07)
    assert np.median(ratio) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("band", "arcsec"), [("w1", 8.6), ("w2", 9.5)])
def test_the_stars_on_m31_give_the_psf_that_allwise_has_elsewhere(shared_data, band, arcsec):
    """The whole fit, which takes half a minute, is among the benchmarks."""
    light = without_sky(binned(fits.getdata(shared_data / f"odd_images/m31-{band}.fits").astype("f4"), 2))
    stamp = first_psf(light, 3.3, None, True)[1].stamp
    assert stamp.max() == pytest.approx(moffat(arcsec / 2.75, 0, 0), rel=0.2)


def test_an_amateurs_frame_of_faint_wide_stars_is_fitted(fit, shared_data):
    with pytest.warns(InputWarning, match="too faintly"):
        table = fit(shared_data / "odd_images/M13_blue_0002.fits.gz")
    assert 7 < table.meta["bands"]["b1"]["fwhm"] < 11.5
    for x, y in [(535, 341), (885, 509), (1332, 234), (693, 450), (712, 531)]:
        assert np.sum(np.hypot(table["x"] - x, table["y"] - y) < 5) == 1
