"""Galaxies: the kernels beside plain twins, and the choice between a point, a pair and a galaxy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

from crowdsource_core.fit import fit_image
from crowdsource_core.fit.kernels.fourier import frequencies, paired, spectra_of
from crowdsource_core.fit.kernels.pairs import is_outranked
from crowdsource_core.fit.model.data import MARGIN
from crowdsource_core.fit.model.drawing import GalaxyLight
from crowdsource_core.fit.model.galaxies import BOXES, add_galaxies, stamps_at
from crowdsource_core.fit.model.kinds import GALAXY, SATURATED
from crowdsource_core.fit.model.population import Population
from crowdsource_core.fit.model.psf import Psf
from crowdsource_core.fit.model.scene import Progress, PsfErrors
from crowdsource_core.fit.model.shapes import as_galaxies, shape_columns, sources_of
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.model.spergel import spergel_spectrum
from crowdsource_core.fit.photometry import force_among, image_job, unsaturated_sources
from crowdsource_core.fit.schedule import ADAPTIVE
from crowdsource_core.fit.settings import FitSettings
from crowdsource_core.fit.steps.fitting import fit_linear
from crowdsource_core.fit.steps.psf.refinement import refine_psf
from crowdsource_core.fit.steps.shapes.groups import Groups

shapes = st.tuples(st.floats(-2, 1.5), st.floats(-2, 2), st.floats(-2, 2), st.floats(-1.3, 1.7)).map(np.array)


def plain_spectrum(shape, kx, ky):
    sigma, e1, e2, index = np.exp(shape[0]), shape[1], shape[2], np.exp(shape[3])
    square = np.sqrt(1 + e1**2 + e2**2) * (kx**2 + ky**2) + e1 * (kx**2 - ky**2) + 2 * e2 * kx * ky
    return (1 + sigma**2 * square / (2 * index)) ** -index


def plain_stamp(psf, size, x, y, shape):
    k = 2 * np.pi * np.fft.fftfreq(size)
    wrapped = np.roll(np.pad(psf, (0, size - len(psf))), -(len(psf) // 2), (0, 1))
    shift = np.exp(-1j * (k * x + k[:, None] * y))
    return np.fft.ifft2(np.fft.fft2(wrapped) * plain_spectrum(shape, k, k[:, None]) * shift).real


def galaxy(x, y, flux, shape):
    return Sources.at([x], [y], [flux]).shaped(GALAXY, np.array([shape], float))


def with_disc(stars, x, y, flux, radius, ratio=0.5, angle=30):
    """Adds an exponential disc, summed over fine pixels. The angle runs from +y towards −x."""
    rows, columns = ((np.arange(5 * side) - 2) / 5 for side in stars.image.shape[1:])
    turned = (columns - x + 1j * (rows[:, None] - y)) * np.exp(-1j * np.radians(angle + 90))
    fine = np.exp(-1.678 * np.hypot(turned.real, turned.imag / ratio) / radius)
    disc = fine.reshape(len(rows) // 5, 5, -1, 5).sum((1, 3)) / fine.sum()
    stars.image += np.array(
        [f * signal.fftconvolve(disc, psf, "same") for f, psf in zip(flux, stars.psf, strict=True)]
    )
    return stars


@pytest.mark.parametrize("radius", [1.5, 5])
def test_a_bright_galaxy_stays_whole_among_many_bright_stars(scatter, radius):
    stars = scatter(shape=(200, 200), spacing=10, fluxes=(50, 20_000))
    flux = 10_000 * (1 + radius**2)
    columns = fit_image(with_disc(stars, 105, 95, [flux, flux], radius).observation(), stars.psf).columns
    row = np.hypot(columns["x"] - 105, columns["y"] - 95).argmin()
    assert columns["extended"][row]
    assert columns["flux_model"][row] == pytest.approx(flux, rel=0.1)


def test_a_shape_goes_to_its_own_source_when_a_review_drops_a_saturated_one(scatter):
    stars = with_disc(scatter(shape=(128, 128), spacing=16, fluxes=(2000, 9000)), 72, 56, [9000, 9000], 1.5)
    scene = stars.scene()
    hole = Sources.at([MARGIN + 40], [MARGIN + 40], [[1, 1]], kind=SATURATED)
    scene = scene.having(
        hole + scene.model.sources + Sources.at([MARGIN + 72], [MARGIN + 56], [[5000, 5000]])
    )
    scene = scene.having(fit_linear(scene), replace(scene.noise, psf_errors=PsfErrors(0.005, misfit=0.01)))
    found = scene.having(Progress(passno=1)).after(*ADAPTIVE.review).model.sources
    count = len(stars.x)
    assert not found.saturated.any()
    assert np.flatnonzero(found.extended).tolist() == [count]
    np.testing.assert_allclose(found.x[: count + 1] - MARGIN, [*stars.x, 72], atol=0.2)


def test_a_psf_that_no_star_has_tested_is_not_taken_for_good(draw):
    assert not refine_psf(draw([30], [30], [[900, 900]]).scene())[1].psf_errors.are_small


@given(shapes)
def test_the_spectrum_and_its_derivatives(shape):
    factors, k = np.empty((7, 16, 16), np.float32), 2 * np.pi * np.fft.fftfreq(16)
    spergel_spectrum(shape, frequencies(16), factors)
    grid, signed = np.array(np.meshgrid(k, k, indexing="ij")), np.delete(np.arange(16), 8)
    value = plain_spectrum(shape, *grid)
    slopes = [(plain_spectrum(shape + step, *grid) - value) / 1e-6 for step in 1e-6 * np.eye(4)]
    twin = np.array([value, *(grid * value), *slopes])
    np.testing.assert_allclose(
        factors[:, signed[:, None], signed], twin[:, signed[:, None], signed], atol=5e-5
    )


@pytest.mark.parametrize("size", BOXES)
@pytest.mark.parametrize("bands", [1, 2, 3])
def test_a_stamp_is_the_inverse_transform(draw, size, bands):
    flux, shape = [2, 3, 0.5][:bands], np.array([-0.2, 0.5, -0.3, 0.2])
    psf = Psf(draw([0], [0], [flux]).psf ** np.float32([1, 0.8, 0.6])[:bands, None, None] / 3)
    found = stamps_at(galaxy(7.3, 8.6, flux, shape), psf.spectra(size), np.zeros(1), np.zeros(1))[0]
    twin = [f * plain_stamp(p, size, 7.3, 8.6, shape) for f, p in zip(flux, psf.within(size), strict=True)]
    np.testing.assert_allclose(found, twin, atol=1e-4)


def test_no_band_leaks_into_the_one_that_shares_its_transform():
    psf = Psf(np.pad(np.ones((2, 1, 1), np.float32), ((0, 0), (12, 12), (12, 12))))
    spectra = paired(spectra_of(psf.within(16), 16) * [[[1]], [[0]]])
    lit, dark = stamps_at(galaxy(7.3, 8.6, [1, 1], [-1, 1, 1, 0]), spectra, np.zeros(1), np.zeros(1))[0]
    assert np.abs(dark).max() < 1e-6 * lit.max()


def test_redrawing_the_galaxies_that_changed_gives_the_same_light(draw):
    psf, like = Psf(draw([0], [0], [[1]]).psf), np.zeros((1, 64, 64), np.float32)
    x, y, flux = np.random.default_rng(0).uniform(10, 50, (3, 20))
    before = as_galaxies(Sources.at(x, y, flux[:, None]), np.log(flux / 25)[:, None])
    after = before.with_rows(np.array([3]), galaxy(x[3], y[3], flux[3:4], [0, 1, 0, 0]))[np.arange(18)[::-1]]
    earlier = GalaxyLight.of(before, psf, like, None)
    assert GalaxyLight.of(before[np.arange(20)[::-1]], psf, like, earlier) is earlier
    redrawn, twin = (GalaxyLight.of(after, psf, like, known).images for known in (earlier, None))
    np.testing.assert_allclose(redrawn, twin, atol=1e-5)
    assert np.abs(redrawn - earlier.images).max() > 0.1


def test_a_galaxy_is_drawn_as_far_as_the_canvas_goes(draw):
    psf, (whole, cut) = Psf(draw([0], [0], [[1]]).psf), (np.zeros((1, n, n), np.float32) for n in (120, 20))
    add_galaxies(whole, galaxy(60.3, 58, [1], [1, 0.2, 0, 0]), psf)
    add_galaxies(cut, galaxy(5.3, 3, [1], [1, 0.2, 0, 0]), psf)
    assert whole.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(cut[0], whole[0, 55:75, 55:75], atol=1e-7)


@given(shapes)
def test_the_columns_of_a_shape_give_it_back(shape):
    both = galaxy(1, 2, [3], shape) + Sources.at([4], [5], [[6]])
    found = sources_of(shape_columns(both) | {"x": both.x, "y": both.y}, both.flux)
    np.testing.assert_allclose(found.shape, both.shape, atol=1e-4)
    np.testing.assert_array_equal(found.kind, both.kind)


def test_an_exponential_has_its_half_light_radius():
    assert shape_columns(galaxy(0, 0, [1], [0, 0, 0, np.log(1.5)]))["radius"] == pytest.approx(
        1.678 / 3**0.5, rel=0.005
    )


def test_outranked_points():
    x, y, rank, reach = np.random.default_rng(0).uniform(0, [[40], [40], [1], [6]], (4, 50))
    near = np.hypot(x - x[:, None], y - y[:, None]) < np.maximum(reach, reach[:, None])
    np.testing.assert_array_equal(is_outranked(x, y, rank, reach), (near & (rank > rank[:, None])).any(1))


def test_a_local_fit_finds_the_least_squares_with_its_neighbour_free(draw):
    stars = with_disc(draw([30.2, 33], [30.4, 31], [[0], [1500]]), 30.2, 30.4, [4000], 1.0)
    stars.flux[:] = [[3000], [1700]]
    scene = stars.scene()
    groups = Groups.around(scene, Population.of(scene), *np.array([[0], [-1], [16]]), np.ones(1))
    boxes = groups.batches[0].boxes
    fitted = groups.fit(as_galaxies(scene.model.sources[np.array([0])], np.log([[0.6]])))
    neighbour = np.zeros((3, 24, 24))
    top, left = boxes.offsets[0]
    neighbour[:, top : top + 8, left : left + 8] = boxes.neighbours[0, 0]

    def pulls(p):
        own = p[0] * plain_stamp(scene.model.psf.core[0], 16, p[1], p[2], p[3:7])
        left_over = boxes.light[0, 0] - own - np.tensordot(p[7:], neighbour[:, :16, :16], 1)
        return np.r_[left_over.ravel(), p[4:7] / 0.6, p[8:] / 0.3]

    twin = optimize.least_squares(pulls, [4000, 7.2, 7.4, 0, 0, 0, 0, 0, 0, 0], x_scale="jac")
    (member,), variance = fitted.members, np.linalg.inv(twin.jac.T @ twin.jac)[0, 0]
    assert fitted.chi2[0] == pytest.approx(2 * twin.cost, abs=1.5)
    assert member.flux[0, 0] == pytest.approx(twin.x[0], abs=0.3 * variance**0.5)
    assert member.variance[0, 0] == pytest.approx(variance, rel=0.15)
    assert fitted.steps[0, 0] == pytest.approx(-200, abs=40)


@pytest.mark.parametrize(("radius", "flux"), [(0.8, 3e3), (2, 1e4), (6, 5e4), (14, 2e5)])
def test_a_galaxy_of_any_size_is_one_row_with_one_shape_for_all_bands(draw, radius, flux):
    stars = with_disc(draw([], [], np.empty((0, 2)), (180, 170)), 85.3, 90.6, [flux, flux / 2], radius)
    found = fit_image(stars.observation(), stars.psf).columns
    assert found["extended"].tolist() == [True]
    assert np.hypot(found["x"] - 85.3, found["y"] - 90.6) < 0.1
    np.testing.assert_allclose(found["flux_model"][0], [flux, flux / 2], rtol=0.04)
    assert found["radius"] == pytest.approx(radius, rel=0.15)
    assert found["position_angle"] == pytest.approx(30, abs=6)
    assert found["axis_ratio"] == pytest.approx(0.5, abs=0.12)
    psf = draw([85.3], [90.6], [[1, 1]], (180, 170), noise=0).image
    np.testing.assert_allclose(
        found["flux"][0], (psf * stars.image).sum((1, 2)) / (psf**2).sum((1, 2)), rtol=0.02
    )


@pytest.mark.parametrize(("x", "y", "radius"), [(58, 46, 6), (57, 47, 5), (59, 45, 5)])
def test_a_star_on_a_galaxy_keeps_its_row_and_its_flux_also_when_forced(draw, x, y, radius):
    stars = with_disc(draw([x], [y], [[6000, 6000]], (100, 100)), 50, 50, [5e4, 5e4], radius, angle=60)
    result = fit_image(stars.observation(), stars.psf)
    found = result.columns
    bright = found["flux_model"][:, 0] > 30
    assert found["extended"][bright].tolist() == [False, True]
    np.testing.assert_allclose(found["flux_model"][bright, 0], [6000, 5e4], rtol=0.04)
    for known in (None, unsaturated_sources(result, np.zeros(len(bright), bool))):
        forced = force_among(
            image_job(stars.observation(), stars.psf, FitSettings(), False),
            Sources.at([x], [y], np.zeros((1, 2))),
            known,
            1,
        ).columns
        np.testing.assert_allclose(forced["flux"], 6000, rtol=0.03)


@pytest.mark.parametrize("apart", [1.6, 2.2])
def test_a_close_pair_is_two_points(scatter, draw, apart):
    stars = scatter(2, (128, 128), spacing=16, fluxes=(3000, 30_000))
    stars.image += draw([56, 56 + apart], [56, 56], [[9000, 9000], [4000, 4000]], (128, 128), noise=0).image
    found = fit_image(stars.observation(), stars.psf).columns
    near = np.hypot(found["x"] - 57, found["y"] - 56) < 4
    assert not found["extended"].any()
    np.testing.assert_allclose(np.sort(found["flux"][near, 0]), [4000, 9000], rtol=0.05)


def test_galaxies_do_not_widen_the_psf_even_where_they_outnumber_the_stars(scatter):
    stars, rng = scatter(1, (150, 150), spacing=36, fluxes=(3000, 10_000)), np.random.default_rng(1)
    for x, y in np.mgrid[18:140:36, 18:140:36].reshape(2, -1).T:
        with_disc(
            stars,
            x,
            y,
            [rng.uniform(1e4, 3e4)],
            rng.uniform(0.5, 1.2),
            rng.uniform(0.4, 1),
            rng.uniform(0, 180),
        )
    found = fit_image(stars.observation(), stars.psf).columns
    rows, _ = stars.nearest_rows(found)
    assert (found["extended"].sum(), found["extended"][rows].sum()) == (16, 0)
    np.testing.assert_allclose(found["flux"][rows], stars.flux, rtol=0.01)
