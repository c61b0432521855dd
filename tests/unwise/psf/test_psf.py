import gzip
import hashlib
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.grid.tiles import tile_frame, tile_ids
from crowdsource_core.unwise.psf.coadd import coadd_psf, flux_box, scan_geometry
from crowdsource_core.unwise.psf.models import model_image, psf_provenance

CENTRE = (1023.5, 1023.5)
COSMOS = tile_frame("1497p015")
W1_FILE = BANDS["w1"].psf_file


def elongated_model(length=3.0):
    """Long along +y, and lopsided, so that a missing half turn shows."""
    y, x = np.mgrid[-30:31, -30:31]
    return np.exp(-0.5 * ((x / 1.5) ** 2 + ((y - 0.5) / length) ** 2))


@pytest.mark.parametrize(
    ("tile", "angle"), [("1497p015", 20.43), ("2602m273", 3.86), ("0000p000", -23.44), ("2709p666", -101.07)]
)
def test_ecliptic_north_at_tile_centres(tile, angle):
    assert scan_geometry(tile_frame(tile), *CENTRE).angle == pytest.approx(angle, abs=0.01)


@given(st.integers(0, 18239), st.floats(0, 2047), st.floats(0, 2047))
def test_scan_geometry_agrees_with_astropy(number, x, y):
    frame = tile_frame(tile_ids()[number])
    here = SkyCoord(*frame.to_sky(x, y), unit="deg").barycentricmeanecliptic
    ahead = SkyCoord(here.lon.deg, here.lat.deg + 1e-4, unit="deg", frame=here.frame).icrs
    x_ahead, y_ahead = frame.to_pixel(ahead.ra.deg, ahead.dec.deg)

    angle, spread = scan_geometry(frame, x, y)

    assert (-np.sin(np.radians(angle)), np.cos(np.radians(angle))) == pytest.approx(
        np.array([x_ahead - x, y_ahead - y]) / np.hypot(x_ahead - x, y_ahead - y), abs=1e-3
    )
    assert spread == pytest.approx(min(0.777 / np.cos(here.lat.rad), 90), rel=1e-3)


def test_the_ecliptic_pole_itself_has_a_psf():
    frame = tile_frame("2709p666")
    assert flux_box(coadd_psf("w1", frame, *frame.to_pixel(270, 66.560708), 12)).sum() == pytest.approx(1)


@pytest.mark.parametrize("band", ["w1", "w2"])
@pytest.mark.parametrize("tile", ["1497p015", "0000p000", "2709p666", "2690p681"])
def test_turning_matches_a_quintic_spline(band, tile):
    frame = tile_frame(tile)
    angle, spread = scan_geometry(frame, *CENTRE)
    model = model_image(band, None)[122:203, 122:203]
    turns = angle + spread * ((np.arange(24) + 0.5) / 24 - 0.5)
    twin = np.mean([ndimage.rotate(model, -turn, reshape=False, order=5) for turn in turns], axis=0)
    twin = twin[16:-16, 16:-16] / flux_box(twin).sum()

    psf = coadd_psf(band, frame, *CENTRE, radius=24)

    assert np.abs(psf - twin).max() < 1e-3 * twin.max()
    assert psf == pytest.approx(twin, rel=0.03)


def test_the_models_y_axis_points_to_ecliptic_north(tmp_path):
    fits.writeto(tmp_path / W1_FILE, elongated_model())
    psf = coadd_psf("w1", COSMOS, *CENTRE, radius=20, psf_dir=tmp_path)
    y, x = np.mgrid[-20:21, -20:21]
    towards_minus_x = np.arctan2(-2 * np.sum(psf * x * y), np.sum(psf * (y**2 - x**2))) / 2
    assert np.degrees(towards_minus_x) == pytest.approx(20.43, abs=0.05)
    assert np.array_equal(psf, psf[::-1, ::-1])


@pytest.mark.parametrize("radius", [9, 40, 162, 250])
def test_the_radius_only_crops(radius):
    psf = coadd_psf("w2", COSMOS, *CENTRE, radius)
    assert (psf.shape, psf.dtype) == ((2 * radius + 1,) * 2, np.float32)
    assert flux_box(psf).sum() == pytest.approx(1, abs=1e-6)
    assert flux_box(psf) == pytest.approx(coadd_psf("w2", COSMOS, *CENTRE, 9))


def test_a_cutout_has_the_psf_of_its_place_in_the_tile():
    pole = tile_frame("2709p666")
    psf = coadd_psf("w1", replace(pole, shape=(50, 50), x0=1500, y0=300), 10, 20, 12)
    assert psf == pytest.approx(coadd_psf("w1", pole, 1510, 320, 12))
    assert psf != pytest.approx(coadd_psf("w1", pole, 10, 20, 12), abs=1e-4)


@pytest.mark.parametrize("band", ["w1", "w2"])
def test_the_built_in_model_matches_the_official_one(shared_data, band):
    official = coadd_psf(band, COSMOS, *CENTRE, psf_dir=shared_data / "unwise_psf")
    built_in = coadd_psf(band, COSMOS, *CENTRE)
    rings = np.rint(np.hypot(*np.mgrid[-162:163, -162:163])).astype(int).ravel()
    ours, theirs = (np.bincount(rings, psf.ravel()) for psf in (built_in, official))

    assert np.abs(built_in - official).max() < 0.005 * official.max()
    assert ours.cumsum() == pytest.approx(theirs.cumsum(), rel=0.003)
    assert ours[:61] == pytest.approx(theirs[:61], rel=0.03)


def test_the_pinned_hashes_are_those_of_the_official_files(shared_data):
    provenance = psf_provenance(shared_data / "unwise_psf", BANDS)
    assert provenance == {band: f"{m.psf_file}, SHA-256 {m.psf_sha256}" for band, m in BANDS.items()}


def test_provenance(tmp_path):
    fits.writeto(tmp_path / W1_FILE, elongated_model())
    assert (
        hashlib.sha256((tmp_path / W1_FILE).read_bytes()).hexdigest()
        in psf_provenance(tmp_path, ["w1"])["w1"]
    )
    assert psf_provenance(None, ["w2"])["w2"].startswith("built-in, version ")


def test_a_gzipped_model_gives_the_same_psf(tmp_path):
    path = tmp_path / W1_FILE
    fits.writeto(path, elongated_model())
    plain = coadd_psf("w1", COSMOS, *CENTRE, 12, tmp_path)
    path.with_name(f"{W1_FILE}.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    assert np.array_equal(coadd_psf("w1", COSMOS, *CENTRE, 12, tmp_path), plain)


def test_a_replaced_model_is_read_again(tmp_path):
    fits.writeto(tmp_path / W1_FILE, elongated_model(3))
    before = coadd_psf("w1", COSMOS, *CENTRE, 12, tmp_path)
    fits.writeto(tmp_path / W1_FILE, elongated_model(1.5).astype("f4"), overwrite=True)
    assert coadd_psf("w1", COSMOS, *CENTRE, 12, tmp_path).max() > 1.5 * before.max()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: None, "no such PSF model"),
        (lambda path: path.write_text("<html>404</html>"), "not a FITS file"),
        (lambda path: fits.writeto(path, np.ones((20, 20))), "odd square"),
        (lambda path: fits.writeto(path, np.full((21, 21), np.nan)), "finite"),
    ],
)
def test_an_unusable_model_is_named_with_its_cause(tmp_path, spoil, cause):
    spoil(tmp_path / W1_FILE)
    with pytest.raises(InputError, match=f"{W1_FILE}: .*{cause}"):
        psf_provenance(tmp_path, ["w1"])


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="no PSF for band 'w5'"):
        coadd_psf("w5", COSMOS, *CENTRE)
    with pytest.raises(InputError, match="at least 9"):
        coadd_psf("w1", COSMOS, *CENTRE, radius=8)
