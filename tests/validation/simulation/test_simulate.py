import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from crowdsource_core.catalog.magnitudes import to_flux
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.coadds.noise import pixel_weights
from crowdsource_core.unwise.coadds.reading import read_coadds
from crowdsource_core.unwise.grid.frame import TileFrame
from crowdsource_core.unwise.grid.tiles import tile_frame
from crowdsource_core.unwise.psf.coadd import coadd_psf, flux_box
from crowdsource_core.validation import PsfMismatch, simulate_coadds, simulate_tiles
from crowdsource_core.validation.simulation.drawing import disc_as_points, draw_points, observe
from crowdsource_core.validation.simulation.sky import FIELDS, nebula, sources_near

TILE = "1497p015"
CORNER_TILES, CORNER = ["1497p015", "1512p015", "1497p030", "1512p030"], (150.5, 2.27)


def gaussian(shape, x, y, sigma=1.5):
    rows, columns = np.indices(shape)
    return np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


@given(st.floats(-3, 33), st.floats(-3, 23))
def test_a_drawn_star_is_the_shifted_psf(x, y):
    points = draw_points((40, 50), np.array([x + 10]), np.array([y + 10]), np.array([7.0]))
    image = observe(points, 10, lambda *_: gaussian((19, 19), 9, 9))
    assert np.abs(image - 7 * gaussian((20, 30), x, y)).max() < 2e-3 * 7 * gaussian((1, 1), 0, 0)[0, 0]


def test_blocks_join_into_one_convolution():
    rng = np.random.default_rng(0)
    points, psf = rng.random((700, 1230)), rng.random((31, 31))
    whole = signal.fftconvolve(points, psf, "same")[5:-5, 5:-5]
    np.testing.assert_allclose(observe(points, 5, lambda *_: psf), whole, rtol=1e-9)


def test_a_disc_has_its_size_and_direction():
    dx, dy, share = disc_as_points(np.array([2.0]), np.array([0.5]), np.radians([90]), 4000)
    assert share[np.hypot(dx[0], dy[0] / 0.5) < 2].sum() == pytest.approx(0.5, abs=0.01)
    assert (dx @ share, dy @ share) == pytest.approx((0, 0), abs=1e-12)


@pytest.mark.parametrize(
    ("field", "magnitude", "density"),
    [("sparse", 17, 10_000), ("sparse", 20, 70_000), ("plane", 16, 45_000), ("bulge", 12, 15_000)],
)
@pytest.mark.parametrize("dec", [2, -89.95])
def test_number_counts_anywhere_on_the_sphere(field, magnitude, density, dec):
    sources = sources_near(TileFrame("any", 0, dec, (400, 400), 824, 824), 0, FIELDS[field], 1, 0)
    count = np.sum(sources["flux_w1"].to_numpy() > to_flux(magnitude))
    expected = density * (400 * 2.75 / 3600) ** 2
    assert count == pytest.approx(expected, abs=4 * expected**0.5)


def test_the_truth_explains_the_image_down_to_the_noise():
    coadds, truth = simulate_coadds(TILE, size=160)
    x, y = truth["x"].to_numpy(), truth["y"].to_numpy()
    for i, band in enumerate(coadds.bands):
        points = draw_points((160, 160), x, y, truth[f"flux_{band}"].to_numpy())
        model = signal.fftconvolve(points, coadd_psf(band, coadds.frame, 80, 80), "same")
        weight = pixel_weights(band, coadds.image[i], coadds.invvar[i], coadds.n_m[i] == 0)
        pulls = ((coadds.image[i] - model) * np.sqrt(weight))[20:-20, 20:-20]
        assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.05)


def test_overlapping_tiles_show_the_same_sky(tmp_path):
    truth = simulate_tiles(tmp_path, CORNER_TILES, "plane", size=100, centre=CORNER)
    assert truth.equals(pq.read_table(tmp_path / "truth.parquet"))
    assert len(set(truth["ra"].to_pylist())) == len(truth)

    first, *others = (read_coadds(tmp_path / "coadds", tile) for tile in CORNER_TILES)
    ra, dec = first.frame.to_sky(*np.indices(first.frame.shape)[::-1])
    for other in others:
        x, y = other.frame.to_pixel(ra, dec)
        seen_again = ndimage.map_coordinates(other.image[0], [y, x], cval=np.nan)
        shared = np.isfinite(seen_again) & (first.image[0] > 0)
        assert shared.sum() > 1000
        assert np.nanmedian(np.abs(seen_again[shared] / first.image[0][shared] - 1)) < 0.05
        clouds = ndimage.map_coordinates(nebula(other.frame, 1), [y, x], order=1)
        assert clouds[shared] == pytest.approx(nebula(first.frame, 1)[shared], rel=0.05)


def test_the_seed_decides_everything():
    first, again, other = (simulate_coadds(TILE, size=32, seed=seed)[0].image for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_plane_has_saturated_stars_galaxies_and_holes():
    coadds, truth = simulate_coadds("3142p439", "plane", 512)
    saturated = coadds.mask & 1 << 4 != 0
    assert saturated.any()
    assert not coadds.invvar[0][saturated].any()
    assert (coadds.n_u[0] == 0).any()
    unclean = truth.filter(coadds.mask[tuple(np.rint(truth[axis]).astype(int) for axis in "yx")] != 0)
    assert "galaxy" in unclean["kind"].to_pylist()
    assert not any(unclean["clean"].to_pylist())


def test_resolving_sources_spreads_their_light_and_keeps_it():
    (sharp, points), (soft, discs) = (simulate_coadds(TILE, size=128, resolved_share=s) for s in (0, 0.5))
    assert discs["flux_w1"] == points["flux_w1"]
    assert np.mean(discs["kind"].to_numpy() == "resolved") == pytest.approx(0.5, abs=0.06)
    assert soft.image.sum() == pytest.approx(sharp.image.sum(), rel=0.01)
    assert np.sum(soft.image**2) < np.sum(sharp.image**2)


def test_a_mismatched_psf_is_wrong_in_the_way_asked():
    round_psf = gaussian((41, 41), 20, 20, 1.2)
    wider = PsfMismatch(width=1.1).apply(round_psf)
    assert wider == pytest.approx(gaussian((41, 41), 20, 20, 1.32), abs=3e-4)
    stretched = PsfMismatch(ellipticity=0.1).apply(round_psf)
    assert stretched[20, 22] > round_psf[20, 22] > stretched[22, 20]
    psf = coadd_psf("w1", tile_frame(TILE), 0, 0, 30)
    winged = PsfMismatch(wings=1.5).apply(psf)
    assert winged[0, 30] / winged[30, 30] == pytest.approx(1.5 * psf[0, 30] / psf[30, 30])
    assert flux_box(winged).sum() == pytest.approx(1)
    plain, wide = (simulate_coadds(TILE, size=64, psf_mismatch=PsfMismatch(width=w))[0] for w in (1, 1.2))
    assert wide.image.max() < 0.8 * plain.image.max()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"tiles": [TILE, "9999p999"]}, "9999p999"),
        ({"tiles": []}, "no tiles"),
        ({"field": "halo"}, "sparse, plane, bulge"),
        ({"size": 0}, "1 to 2048"),
        ({"centre": (330, 0)}, "far side"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, arguments, cause):
    with pytest.raises(InputError, match=cause):
        simulate_tiles(tmp_path, **{"tiles": [TILE], "size": 16, **arguments})
    assert not list(tmp_path.iterdir())


def test_a_realistic_sky_has_the_same_sources_and_light_but_galaxies_and_another_psf():
    (plain, points), (real, truth) = (
        simulate_coadds(TILE, size=200, realistic=each) for each in (False, True)
    )
    assert truth["id"].equals(points["id"])
    faint = truth.to_pandas().query("50 < flux_w1 < 300")
    assert 0.7 < np.mean(faint["half_light_radius"] > 0) < 0.95
    assert real.image.sum() == pytest.approx(plain.image.sum(), rel=0.03)
    assert 0.01 < abs(real.image - plain.image).max() / plain.image.max() < 0.5
