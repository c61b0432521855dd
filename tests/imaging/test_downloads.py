"""Files as archives and services send them: cubes, companions, masks, zero points and WISE cutouts."""

import numpy as np
import pytest
from astropy.io import fits

from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.imaging import fit_files
from crowdsource_core.unwise import fit_tile
from crowdsource_core.unwise.coadds.reading import wcs_header
from crowdsource_core.validation import simulate_coadds
from flows.cli import main


@pytest.fixture(scope="module")
def stars(field):
    return field((60, 80))


@pytest.fixture
def extensions(tmp_path):
    """Two chips, of which the first is blank and all bad."""

    def extensions(telescope="HST", **images):
        hdus = fits.HDUList([fits.PrimaryHDU(header=fits.Header({"TELESCOP": telescope}))])
        for version in (1, 2):
            for name, pixels in images.items():
                hdus.append(fits.ImageHDU(pixels if version == 2 else 1 + 0 * pixels, name=name, ver=version))
        hdus.writeto(tmp_path / "flc.fits")
        return f"{tmp_path / 'flc.fits'}[SCI,2]"

    return extensions


def test_the_planes_of_a_cube_are_bands_as_if_they_were_files(stars, fit, save):
    images, sigmas = [stars.image, 3 * stars.image], [np.full(stars.image.shape, each) for each in (1.0, 3.0)]
    table = fit(save(images, BAND0="g", BAND1="z"), sigma=np.array(sigmas), psf=np.array([stars.psf()] * 2))
    stars.assert_measured(table, "z", scale=3)
    apart = fit(*images, sigma=sigmas, psf=stars.psf())
    np.testing.assert_allclose([table["flux_g"], table["flux_z"]], [apart["flux_b1"], apart["flux_b2"]], 1e-4)


@pytest.mark.parametrize(
    ("axes", "copies", "cause"),
    [
        ((16_385, 16_385, 1), 2, "too large"),
        ((16_385, 16_385, 2), 1, "too large"),
        ((10, 10, 3000), 1, "too many bands"),
        ((10, 10, 20), 2, "too many bands"),
    ],
)
def test_all_bands_together_are_refused_by_their_headers(tmp_path, axes, copies, cause, bare_header):
    (tmp_path / "f").write_bytes(bare_header(*axes))
    with pytest.raises(InputError, match=cause):
        fit_files([tmp_path / "f"] * copies)


@pytest.mark.parametrize(("kind", "power", "level"), [("ERR", 1, 1), ("IVAR", -2, 1), ("WHT", -2, 900)])
def test_the_chosen_images_own_errors_and_flags_are_used(stars, fit, extensions, kind, power, level):
    rng = np.random.default_rng(1)
    sigma, bad = np.where(np.arange(80) < 40, 1.0, 3.0) * np.ones((60, 1)), rng.random((60, 80)) < 0.02
    image = stars.image + np.sqrt(sigma**2 - 1) * rng.normal(size=sigma.shape) + 4 * bad
    table = fit(
        extensions(SCI=image, **{kind: level * sigma**power}, DQ=16 * bad.astype("i2")), psf=stars.psf()
    )
    stars.assert_measured(table)
    assert table.meta["bands"]["b1"]["extensions"] == [kind, "DQ"]
    np.testing.assert_array_equal(fit.result.used[0], ~bad)
    errors = stars.match(table)[0]["dflux_b1"].value * np.linalg.norm(stars.psf())
    assert np.median(errors / np.where(stars.x < 40, 1, 3)) == pytest.approx(1, abs=0.12)


def test_jwsts_informative_flags_mask_nothing_and_a_mask_adds_to_the_rest(stars, fit, extensions):
    quality, mask = np.full((60, 80), 4, "u4"), np.zeros((60, 80), "u1")
    quality[0], mask[:, :20] = 5, 1
    table = fit(extensions("JWST", SCI=stars.image, ERR=0 * stars.image, DQ=quality), mask=mask)
    np.testing.assert_array_equal(fit.result.used[0], (quality == 4) & (mask == 0))
    assert len(table) == np.sum(stars.x > 20)


@pytest.mark.filterwarnings("ignore:.*star")
def test_a_mask_the_wrong_way_round_gives_a_warning(stars, fit):
    with pytest.warns(InputWarning, match="a mask is 0 at the good pixels"):
        fit(stars.image, mask=(stars.image > 99).astype("u1"), psf=stars.psf())


@pytest.mark.parametrize(
    ("header", "options", "scale", "zero_point"),
    [
        ({"MAGZERO": 25.0}, {}, 1, 25),
        ({"BUNIT": "Jy"}, {}, 1, 8.9),
        ({}, {"zero_point": 20}, 1, 20),
        ({"MAGZP": 25.0}, {"zero_point": 20}, 10, 22.5),
        ({}, {}, 1, None),
    ],
)
def test_fluxes_keep_their_units_beside_their_zero_point(
    stars, fit, save, header, options, scale, zero_point
):
    table = fit(save(stars.image, **header), psf=stars.psf(), **options)
    stars.assert_measured(table, scale=scale)
    assert table.meta["bands"]["b1"].get("zero_point") == zero_point
    assert ("mag_b1" in table.colnames) == bool(zero_point)
    if zero_point:
        np.testing.assert_allclose(table["mag_b1"], zero_point - 2.5 * np.log10(table["flux_b1"].value), 1e-5)


def test_a_unit_outranks_a_stale_zero_point(fit, shared_data):
    with pytest.warns(InputWarning, match="from BUNIT = 'MJY/SR', not 22.500 from MAGZP"):
        table = fit(shared_data / "odd_images/PGC9988_w1_gauss7p5.fits", bands=["w1"])
    assert table.meta["bands"]["w1"]["zero_point"] == pytest.approx(22.5 - 6.92 + 2.699, abs=0.01)
    assert table["mag_w1"].description.startswith("AB magnitude")
    assert "mag_ab_w1" not in table.colnames


@pytest.fixture(scope="module")
def coadds():
    return simulate_coadds("1497p015", size=96)[0]


@pytest.mark.parametrize("sender", ["service", "legacy", "viewer"])
def test_a_wise_cutout_is_fitted_as_its_tile_is(coadds, fit, save, tmp_path, sender):
    header = wcs_header(coadds.frame)
    moved = header | {"CRVAL1": 149.7, "CRVAL2": 1.6}
    if sender == "service":
        files = [tmp_path / f"unwise-1497p015-{band}-img-m.fits" for band in coadds.bands]
        for path, image in zip(files, coadds.image, strict=True):
            save(image, **header).rename(path)
    elif sender == "legacy":
        files = [
            save(coadds.image[i], **moved, TELESCOP="WISE", FILTER=f"W{i + 1}", MAGZERO=22.5) for i in (0, 1)
        ]
    else:
        files = [save(coadds.image, **moved, SURVEY="unWISE", BAND0=1, BAND1=2)]
    table, tile = fit(*files), fit_tile(coadds).table.to_pandas()
    distance = np.hypot(*(np.subtract.outer(tile[axis].values, table[axis].value) for axis in "xy"))
    assert np.mean(distance.min(1) < 1) > 0.88
    assert len(table) < 1.15 * len(tile)
    for band in coadds.bands:
        ratio = table[f"flux_{band}"].value[distance.argmin(1)] / tile[f"flux_{band}"]
        assert np.median(ratio[tile["snr_joint"] > 30]) == pytest.approx(1, abs=0.02)
        assert table[f"flux_{band}"].unit == "nmgy"


@pytest.mark.parametrize(
    ("cards", "said"),
    [
        ({"BAND": 2}, "w2: a cutout of unWISE"),
        ({}, "name it with --bands w1 or --bands w2"),
        ({"BAND": 2, "BMAJ": 0.002}, "b1: PSF built"),
        ({"BAND": 2, "CRVAL1": 149.7}, "b1: PSF built"),
        ({"BAND": 3}, "PSF of unWISE W3"),
    ],
)
def test_the_command_says_whether_it_knows_a_cutout(coadds, save, tmp_path, capsys, cards, said):
    image = save(coadds.image[0], **wcs_header(coadds.frame) | cards)
    assert main(["fit", str(image), "--out", str(tmp_path / "c.fits"), "--threads", "1"]) == 0
    assert said in "".join(capsys.readouterr())
