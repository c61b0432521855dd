"""The normal equations of prior-based photometry, beside plain dense ones."""

import numpy as np
import pytest

from crowdsource_core.fit import FitSettings, Observation
from crowdsource_core.fit.model.kinds import GALAXY, POINT
from crowdsource_core.fit.model.psf import Psf
from crowdsource_core.fit.model.scene import Scene
from crowdsource_core.fit.model.shapes import axis_ratio, major_angle
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.priors.known import mapped_shapes
from crowdsource_core.fit.priors.selection import attribution_variance, estimate, product, select, solve
from crowdsource_core.fit.priors.templates import Templates
from crowdsource_core.imaging.apertures import aperture_sums


def problem(seed, x, y, kinds=POINT):
    rng, square = np.random.default_rng(seed), (np.mgrid[-12:13, -12:13] ** 2).sum(0)
    psf = Psf(np.array([np.exp(-square / (2 * s**2)) / (2 * np.pi * s**2) for s in (1.3, 1.6)], "f4"))
    scene = Scene.empty(
        Observation(rng.normal(size=(2, 40, 40)), rng.uniform(0.5, 1.5, (2, 40, 40))), psf, FitSettings()
    )
    shape = np.c_[rng.uniform(0, 1.2, len(x)), rng.normal(0, 0.4, (len(x), 2))] * np.reshape(
        kinds == GALAXY, (-1, 1)
    )
    templates = Templates.of(scene, Sources.at(x, y, np.zeros((len(x), 2))).shaped(kinds, shape))
    design = np.zeros((len(x), 2, 160, 160))
    for plane, (start, side, top, left) in zip(design, templates.boxes, strict=True):
        box = templates.pixels[start : start + 2 * side**2].reshape(2, side, side)
        plane[:, top + 40 : top + 40 + side, left + 40 : left + 40 + side] = box
    return scene, templates, design[..., 40 : 40 + scene.data.shape[0], 40 : 40 + scene.data.shape[1]]


@pytest.mark.parametrize("seed", range(4))
def test_each_estimate_is_that_of_least_squares_with_the_drawn_sources(seed):
    rng = np.random.default_rng(seed)
    places = np.array([[17], [33]]) + rng.uniform(0, 4, (2, 7))  # at the edge, and all overlapping
    scene, templates, design = problem(seed, *places, rng.choice([POINT, GALAXY], 7))
    normal = np.einsum("ibyx,jbyx,byx->bij", design, design, scene.data.weight)
    gradient, drawn = templates.gradient(scene.residual), np.arange(7) < 2
    np.testing.assert_allclose(
        gradient, np.einsum("ibyx,byx->bi", design, scene.residual * scene.data.weight), atol=1e-5
    )
    overlaps = templates.overlaps(drawn)
    flux = solve(templates, overlaps, drawn, gradient)
    found = estimate(templates, overlaps, flux, gradient - product(templates, overlaps, flux))
    for band, source in np.ndindex(2, 7):
        free = np.unique([0, 1, source])
        covariance = np.linalg.inv(normal[band][np.ix_(free, free)])
        own = free.tolist().index(source)
        error = covariance[own, own] ** 0.5
        assert found.flux[band, source] == pytest.approx(
            covariance[own] @ gradient[band, free], abs=0.03 * error
        )
        assert found.weight[band, source] ** -0.5 == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize(("apart", "is_sure"), [(0.08, False), (2.5, True)])
def test_the_source_that_shows_is_drawn_and_a_close_rival_widens_its_error(apart, is_sure):
    scene, templates, design = problem(0, np.array([30, 30 + apart, 40]), np.full(3, 30.0))
    gradient = templates.gradient((scene.residual + 60 * design[0]).astype("f4"))
    cost, noise = np.full(3, 10.0), np.ones((2, 3))
    drawn, flux = select(templates, gradient, np.zeros(3, bool), cost, np.full(3, -np.inf), noise)
    assert drawn.sum() == 1 and flux.sum(1) == pytest.approx([60, 60], abs=15)
    overlaps = templates.overlaps(drawn)
    found = estimate(templates, overlaps, flux, gradient - product(templates, overlaps, flux))
    doubt = np.sqrt(attribution_variance(found, drawn, cost, noise)[:, drawn])
    assert (drawn[0] and (doubt < 2).all()) if is_sure else (doubt > 12).all()


def test_a_shape_turns_and_stretches_with_its_grid():
    turn = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    turned, stretched = mapped_shapes(
        np.array([[0, 0.6, 0, 1], [0, 0, 0, 1.0]]), np.array([3 * turn, np.diag([1, 4])])
    )[:, None]
    assert [*turned[0, [0, 3]], *major_angle(turned), np.hypot(*turned[0, 1:3])] == pytest.approx(
        [np.log(3), 1, 0.5, 0.6]
    )
    assert [stretched[0, 0], *axis_ratio(stretched), *major_angle(stretched)] == pytest.approx(
        [np.log(2), 0.25, np.pi / 2]
    )


def test_aperture_sums_are_those_of_finely_divided_pixels():
    rows, columns = np.mgrid[:30, :30]
    image = np.array([np.ones((30, 30)), np.exp(-((rows - 12) ** 2 + (columns - 3) ** 2) / 30)], "f4")
    fine_y, fine_x = (np.mgrid[:600, :600] + 0.5) / 20 - 0.5
    sizes, x, y = np.array([1.5, 4.2, 9]), 4.3, 11.8
    plain = [
        (np.kron(image, np.ones((20, 20))) * (np.hypot(fine_x - x, fine_y - y) < size)).sum((1, 2)) / 400
        for size in sizes
    ]
    np.testing.assert_allclose(
        aperture_sums(image, np.array([x]), np.array([y]), sizes)[0].T, plain, rtol=0.015
    )
