"""The files that `fit` reads and writes."""

import bz2
import gzip
import tracemalloc

import numpy as np
import pytest
from astropy.coordinates import FK4, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import flows
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.fit import Observation, force_photometry
from crowdsource_core.imaging import fit_files
from flows.cli import main

SCALE = 1 / 3600


def grid(lon="RA---TAN", lat="DEC--TAN", **more):
    placed = {
        "CRVAL1": 200.0,
        "CRVAL2": 40.0,
        "CRPIX1": 70.0,
        "CRPIX2": 50.0,
        "CDELT1": -SCALE,
        "CDELT2": SCALE,
    }
    return {"CTYPE1": lon, "CTYPE2": lat, **placed, **more}


@pytest.mark.parametrize(
    ("header", "frame"),
    [
        (grid(), "icrs"),
        (grid(RADESYS="FK4", EQUINOX=1950.0), FK4()),
        (grid("GLON-CAR", "GLAT-CAR"), "galactic"),
        (grid("ELON-TAN", "ELAT-TAN", RADESYS="ICRS"), "barycentricmeanecliptic"),
        (grid("DEC--SIN", "RA---SIN", CRVAL1=40.0, CRVAL2=200.0), "icrs"),
        (grid("RA---TAN-SIP", "DEC--TAN-SIP", A_ORDER=2, B_ORDER=2, A_2_0=1e-3), "icrs"),
    ],
)
def test_any_celestial_wcs_gives_icrs(field, fit, save, header, frame):
    stars = field((40, 60))
    table = fit(save(stars.image, **header), sigma=1, psf=stars.psf())
    wcs = WCS(fits.Header(header), fix=False)
    world = wcs.all_pix2world(table["x"], table["y"], 0)
    expected = SkyCoord(world[wcs.wcs.lng], world[wcs.wcs.lat], unit="deg", frame=frame)
    assert len(table) == 6
    assert SkyCoord(table["ra"], table["dec"]).separation(expected.icrs).arcsec.max() < 1e-3


@pytest.mark.parametrize(
    "header", [grid("RA---XYZ", "DEC--XYZ"), {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}]
)
def test_a_broken_wcs_costs_only_the_sky_positions(field, fit, save, header):
    with pytest.warns(InputWarning, match="WCS cannot be used"):
        table = fit(save(field((40, 60)).image, **header))
    assert len(table) == 6
    assert "ra" not in table.colnames


@pytest.mark.parametrize(
    "form", ["gzip", "bzip2", "packed", "extension", "named", "numbered", "integers", "cube of one"]
)
def test_however_an_image_was_saved(field, fit, save, tmp_path, form):
    image, header = np.rint(4 * field((40, 60)).image) / 4, fits.Header(grid(MAGZP=21.0))
    image[7, 30] = np.nan
    clean, path, name = save(image, **header), tmp_path / "other.fits", ""
    if form == "gzip":
        path.write_bytes(gzip.compress(clean.read_bytes()))
    elif form == "bzip2":
        path.write_bytes(bz2.compress(clean.read_bytes()))
    elif form == "packed":
        fits.CompImageHDU(image, header, compression_type="GZIP_2", quantize_level=0).writeto(path)
    elif form == "integers":
        hdu = fits.PrimaryHDU(np.where(np.isnan(image), -99, 4 * (image - 50)).astype("i4"), header)
        hdu.header.update(BSCALE=0.25, BZERO=50, BLANK=-99)
        hdu.writeto(path)
    elif form == "cube of one":
        fits.writeto(path, image[None, None], header)
    else:
        name = {"extension": "", "named": "[sci]", "numbered": "[2]"}[form]
        before = fits.ImageHDU(0 * image) if name else fits.BinTableHDU(np.zeros(900, [("a", "f4")]))
        fits.HDUList([fits.PrimaryHDU(header=header), before, fits.ImageHDU(image, name="SCI")]).writeto(path)
    expected, found = fit(clean), fit(f"{path}{name}")
    assert len(found) == 6
    for column in ("ra", "dec", "flux_b1"):
        np.testing.assert_array_equal(found[column], expected[column])


@pytest.mark.parametrize(
    ("shape", "header", "cause"),
    [((40, 61), grid(), "61×40 pixels against 60×40"), ((40, 60), grid(CRPIX1=73.0), "by up to 3.0 pixels")],
)
def test_a_noise_map_on_another_grid_is_named(save, shape, header, cause):
    first, second = save(np.ones((40, 60)), **grid()), save(np.ones(shape), **header)
    with pytest.raises(InputError, match=f"{second} and {first} are on different pixel grids .*{cause}"):
        fit_files(first, sigma=second)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": [1, 2, 3]}, "3 values for 2 images"),
        ({"sigma": 1, "invvar": 1}, "not both"),
        ({"sigma": -1}, "positive number"),
        ({"fwhm": 0.1}, "FWHM must be from 1"),
        ({"bands": ["a"]}, "names 1, but there are 2"),
        ({"bands": ["a", "joint"]}, "two columns one name"),
        ({"bands": ["a", "<b>"]}, "cannot name a band"),
        ({"psf": "absent.fits"}, "absent.fits: no such file"),
        ({"saturation": 50}, "over the saturation level"),
        ({"oversampling": 2}, "none was given"),
    ],
)
def test_bad_options_are_named(field, save, options, message):
    path = save(field((40, 60)).image)
    with pytest.raises(InputError, match=message):
        fit_files([path, path], **options)


@pytest.mark.parametrize(
    ("side", "bands", "message"),
    [(10**6, 1, "too large"), (30_000, 1, "too large"), (20_000, 1, "truncated"), (10, 33, "too many bands")],
)
def test_a_small_gzip_that_claims_a_huge_image_is_refused_without_allocating_it(
    tmp_path, side, bands, message, bare_header
):
    path = tmp_path / "bomb.fits.gz"
    header = bare_header(side, side)
    path.write_bytes(gzip.compress(header + bytes(100_000)))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"bomb.fits.gz: {message}"):
            fit_files([path] * bands)
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


def test_an_extension_takes_nothing_from_another_image(field, fit, tmp_path):
    image, turned = field((40, 60)).image, grid(CD1_1=0.0, CD1_2=SCALE, CD2_1=SCALE, CD2_2=0.0, MAGZP=20.0)
    for name, first in (
        ("a.fits", fits.PrimaryHDU(image, fits.Header(turned))),
        ("b.fits", fits.PrimaryHDU()),
    ):
        fits.HDUList([first, fits.ImageHDU(image, fits.Header(grid()))]).writeto(tmp_path / name)
    one, other = (fit(f"{tmp_path / name}[1]") for name in ("a.fits", "b.fits"))
    np.testing.assert_array_equal([one["ra"], one["flux_b1"]], [other["ra"], other["flux_b1"]])


def test_a_psf_on_the_images_own_turned_grid_is_not_oversampled(field, fit, save):
    stars, turned = (
        field((40, 40)),
        grid(CD1_1=-SCALE * 0.6, CD1_2=SCALE * 0.8, CD2_1=SCALE * 0.8, CD2_2=SCALE * 0.6),
    )
    stars.assert_measured(fit(save(stars.image, **turned), psf=save(stars.psf(), **turned)), tolerance=0.01)


def test_arrays_past_the_limits_are_refused_before_they_are_copied():
    huge, many = np.broadcast_to(0.0, (2, 50_000, 50_000)), np.broadcast_to(0.0, 10**9)
    with pytest.raises(InputError, match="too large"):
        Observation(huge, huge)
    with pytest.raises(InputError, match="too many rows"):
        force_photometry(Observation(np.ones((1, 9, 9)), np.ones((1, 9, 9))), np.ones((1, 1, 1)), many, many)


@pytest.mark.parametrize("ending", ["fits", "parquet"])
def test_the_command_writes_a_catalog_images_and_a_picture(field, save, tmp_path, capsys, ending):
    stars = field((81, 121), 40, 5.5)
    image, out = (
        save(stars.image, **grid(BUNIT="MJy/sr", OBJECT="it's <here>")),
        tmp_path / "new" / f"c.{ending}",
    )
    extras = ["--residuals", str(tmp_path / "r.fits"), "--picture", str(tmp_path / "p.png")]
    assert main(["fit", str(image), "--out", str(out), "--sigma", "1", "--bands", "k", *extras]) == 0
    assert "6 sources\nk: PSF built from 6 stars" in capsys.readouterr().out
    stars.assert_measured(flows.read_table(out), "k", reach=0.6, tolerance=0.05)
    with fits.open(tmp_path / "r.fits") as hdus:
        np.testing.assert_allclose(
            sum(hdus[f"{kind}_K"].data for kind in ("MODEL", "SKY", "RESIDUAL")), stars.image, 1e-5
        )
        assert hdus["RESIDUAL_K"].data.std() == pytest.approx(1, abs=0.05)
        assert hdus["MODEL_K"].header["CRVAL1"] == 200
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_does_not_write_over_its_input(field, save, capsys):
    image = save(field((40, 60)).image)
    before = image.read_bytes()
    assert main(["fit", f"{image}[0]", "--out", str(image)]) == 2
    assert "one of the inputs" in capsys.readouterr().err
    assert image.read_bytes() == before
