"""The readers of PSF files, on files that other programs wrote."""

import shutil
import subprocess
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from photutils.psf import GriddedPSFModel

from crowdsource_core.errors import InputError
from crowdsource_core.imaging.psf.files import read_psfs

GRIDS = files("photutils") / "psf/tests/data"  # STScI's and WebbPSF's own headers, over small stamps


def psf_for(path, **cards):
    return read_psfs(path)[0](SimpleNamespace(name="image.fits", header=fits.Header(cards)), None)


def stamp(psf, x, y):
    return np.tensordot(psf.mixture(x, y) if psf.mixture else [1], psf.planes, 1)


@pytest.fixture
def numbered(tmp_path):
    """A real grid's header over planes that differ from each other."""

    def numbered(name):
        content = (GRIDS / name).read_bytes()
        start = -(-content.index(b"END".ljust(80)) // 2880) * 2880
        count = int(content[content.index(b"NAXIS3") :][9:80].split()[0])
        planes = np.random.default_rng(0).uniform(size=(count, 5, 5))
        planes = (planes / planes.sum((1, 2), keepdims=True)).astype(">f4").tobytes()
        (tmp_path / name).write_bytes(content[:start] + planes + content[start + len(planes) :])
        return tmp_path / name

    return numbered


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@pytest.mark.parametrize(
    ("name", "cards", "detector"),
    [
        *((f"{name}_F814W", {"CCDCHIP": chip}, 3 - chip) for name in ("ACSWFC", "WFC3UV") for chip in (1, 2)),
        *(("WFPC2_F814W", {"DETECTOR": chip}, chip) for chip in (1, 2, 3, 4)),
        *(("NRCSW_F150W", {"DETECTOR": f"NRC{'AB'[i // 4]}{i % 4 + 1}"}, i + 1) for i in range(8)),
        ("NRCA1_F150W", {}, None),
    ],
)
def test_each_chip_gets_the_psfs_that_photutils_gives_it(numbered, name, cards, detector):
    path = numbered(f"STDPSF_{name}_mock.fits")
    psf, theirs = psf_for(path, **cards), GriddedPSFModel.read(path, detector_id=detector, format="stdpsf")
    assert (len(psf.planes), psf.oversampling) == (len(theirs.data), 4)
    for place, plane in zip(theirs.grid_xypos, theirs.data, strict=True):
        np.testing.assert_allclose(stamp(psf, *place), plane, rtol=1e-5)


@pytest.mark.parametrize("cards", [{"LTV1": -1000.0, "LTV2": -500.0}, {"SUBSTRT1": 1001, "SUBSTRT2": 501}])
def test_a_subarray_gets_the_psfs_of_its_part(numbered, cards):
    path = numbered("STDPSF_NRCA1_F150W_mock.fits")
    np.testing.assert_allclose(stamp(psf_for(path, **cards), 7, 9), stamp(psf_for(path), 1007, 509))


@pytest.mark.parametrize("name", ["ACSWFC_F814W", "WFC3UV_F814W", "NRCSW_F150W"])
def test_an_image_of_no_stated_chip_is_refused(numbered, name):
    with pytest.raises(
        InputError, match=r"mock.fits: it has the PSFs of \d chips, but image.fits does not say"
    ):
        psf_for(numbered(f"STDPSF_{name}_mock.fits"))


@pytest.mark.parametrize("version", ["1.2.1", "1.3.0", "2.3.0"])
def test_a_grid_of_webbpsf_in_the_order_of_its_version(tmp_path, version):
    """The cards of this file, which 1.2.1 wrote, run along y first."""
    planes, header = fits.getdata(GRIDS / "nircam_nrca1_f200w_fovp101_samp4_npsf16_mock.fits", header=True)
    header["VERSION"] = version
    stored = planes if version == "1.2.1" else planes.reshape(4, 4, 5, 5).swapaxes(0, 1).reshape(16, 5, 5)
    fits.writeto(tmp_path / "grid.fits", stored, header)
    for place, plane in (((0, 682), planes[1]), ((682, 0), planes[4]), ((2047, 1365), planes[14])):
        np.testing.assert_allclose(
            stamp(psf_for(tmp_path / "grid.fits"), *place), plane / plane.sum(), rtol=1e-5
        )


def test_the_legacy_surveys_model_fits_its_own_image(shared_data, fit):
    folder = shared_data / "psfex"
    table = fit(
        folder / "decam-z-ooi.fits",
        invvar=folder / "decam-z-oow.fits",
        psf=folder / "decam-z-psfex.fits",
        zero_point=30,
    )
    assert 8 <= len(table) <= 20
    assert table.meta["bands"]["z"]["fwhm"] == pytest.approx(4.26, rel=0.15)
    assert psf_for(folder / "90prime-ccd1.psf").oversampling == pytest.approx(1 / 1.146, rel=1e-4)


def test_a_merged_file_gives_each_chip_its_own_row(shared_data, tmp_path):
    table = vstack([Table.read(path := shared_data / "psfex/decam-z-psfex.fits")] * 2)
    table["ccdname"][0], table["poldeg1"][0], table["psfaxis1"][0], table["psfaxis2"][0] = "S1", 0, 45, 45
    table.write(merged := tmp_path / "merged.fits")
    np.testing.assert_array_equal(stamp(psf_for(merged, EXTNAME="N2"), 5, 9), stamp(psf_for(path), 5, 9))
    assert psf_for(merged, CCDNAME="S1").planes.shape == (1, 45, 45)
    with pytest.raises(InputError, match="models of 2 chips"):
        psf_for(merged, EXTNAME="N3")


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("psfex") and shutil.which("source-extractor")), reason="needs PSFEx")
@pytest.mark.parametrize(
    ("keys", "groups", "degrees"),
    [
        ("X_IMAGE,Y_IMAGE", "1,1", "2"),
        ("YWIN_IMAGE,XWIN_IMAGE", "1,2", "1,2"),
        ("X_IMAGE,Y_IMAGE", "1,1", "0"),
    ],
)
def test_what_psfex_itself_writes(tmp_path, keys, groups, degrees):
    def sigma(x, y):
        return 1.5 + 0.4 * x / 512 - 0.15 * y / 512

    rng, (rows, columns) = np.random.default_rng(1), np.ogrid[:512, :512]
    image = rng.normal(size=(512, 512))
    for x, y in np.mgrid[20:500:32, 20:500:32].reshape(2, -1).T + rng.uniform(-2, 2, (225, 2)):
        image += 900 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma(x, y) ** 2))
    fits.writeto(tmp_path / "a.fits", image.astype("f4"))
    wanted = "VIGNET(25,25) X_IMAGE Y_IMAGE XWIN_IMAGE YWIN_IMAGE FLUX_RADIUS"
    wanted += " FLUX_APER FLUXERR_APER ELONGATION FLAGS SNR_WIN"
    (tmp_path / "default.param").write_text(wanted.replace(" ", "\n"))
    for command in (
        "source-extractor a.fits -CATALOG_TYPE FITS_LDAC -FILTER N -DETECT_THRESH 20 -PHOT_APERTURES 15",
        f"psfex test.cat -PSFVAR_KEYS {keys} -PSFVAR_GROUPS {groups} -PSFVAR_DEGREES {degrees} -PSF_SIZE 25"
        " -SAMPLE_VARIABILITY 1 -CHECKPLOT_TYPE NONE -CHECKIMAGE_TYPE NONE -WRITE_XML N",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    psf = psf_for(tmp_path / "test.psf")
    for place in [(256, 256)] if degrees == "0" else [(50, 50), (450, 50), (50, 450), (450, 450)]:
        light = stamp(psf, *place)
        assert np.sqrt(light.sum() / light.max() / 2 / np.pi) / psf.oversampling == pytest.approx(
            sigma(*place), rel=0.03
        )
