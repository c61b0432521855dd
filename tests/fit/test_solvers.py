from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from crowdsource_core.fit import FitSettings, fit_image
from crowdsource_core.fit.kernels.simd import constant
from crowdsource_core.fit.measure.uncertainty import _marginal_variances
from crowdsource_core.fit.solver import LinearProblem, solve
from crowdsource_core.fit.solver.blocks import normal_matrix
from crowdsource_core.fit.solver.conjugate_gradient import solve_blocks
from crowdsource_core.fit.steps.fitting import linear_problem


@pytest.mark.parametrize(
    ("bands", "sky_terms", "sigma"), [(1, 0, 1.1), (2, 0, 1.1), (2, 2, 1.1), (3, 1, 2.0)]
)
def test_both_solvers_take_the_same_step(scatter, bands, sky_terms, sigma):
    stars, rng = scatter(bands, (48, 56), spacing=5, sigmas=[sigma] * 3), np.random.default_rng(1)
    weight = rng.uniform(0.2, 2, stars.image.shape) * (rng.random(stars.image.shape) > 0.03)
    stars.image += 3
    scene = stars.scene(weight, sky_terms=sky_terms)
    wrong = scene.model.sources.moved(*rng.normal(0, 0.1, (2, len(stars.x))), 0.1 * stars.flux)
    scene = scene.having(wrong)
    problem = replace(linear_problem(scene, wrong), tolerance=1e-5, reach=np.inf)
    fast, paper = solve(problem, "normal"), solve(problem, "lsqr")
    assert np.abs(paper.sources[:, -2:]).max() > 0.1
    np.testing.assert_allclose(fast.sources[:, :-2], paper.sources[:, :-2], rtol=2e-3, atol=0.1)
    np.testing.assert_allclose(fast.sources[:, -2:], paper.sources[:, -2:], atol=2e-3)
    np.testing.assert_allclose(fast.sky, paper.sky, atol=1e-2)
    if sky_terms:
        np.testing.assert_allclose(fast.sky[0], 3, atol=0.7)


@pytest.mark.parametrize("bands", [1, 2, 3])
def test_conjugate_gradients_solve_the_dense_matrix_of_a_crowd(scatter, bands):
    scene = scatter(bands, (40, 44), spacing=4).scene()
    matrix = normal_matrix(replace(linear_problem(scene, scene.model.sources), reach=np.inf))
    count, size = matrix.diagonal.shape[:2]
    dense = np.zeros((count, size, count, size))
    dense[np.arange(count), :, np.arange(count)] = matrix.diagonal
    dense[matrix.first, :, matrix.second] = matrix.pairs
    dense[matrix.second, :, matrix.first] = matrix.pairs.swapaxes(1, 2)
    dense, truth = dense.reshape(count * size, -1), np.random.default_rng(0).normal(size=(count, size))
    errors = np.einsum("nii->ni", matrix.diagonal) ** -0.5
    found, softest = solve_blocks(matrix, (dense @ (truth * errors).ravel()).reshape(count, size), 1e-6)
    np.testing.assert_allclose(found / errors, truth, atol=2e-3)
    curvatures = linalg.eigvalsh(dense, linalg.block_diag(*matrix.diagonal))
    assert 0.99 * curvatures[0] < softest < 0.5


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_both_solvers_make_the_same_catalog(scatter, preset):
    stars = scatter(spacing=7, fluxes=(500, 2000))
    fast, paper = (
        fit_image(
            stars.observation(), stars.psf, FitSettings.preset(preset, solver=solver, threshold=10)
        ).columns
        for solver in ("normal", "lsqr")
    )
    assert len(fast["x"]) == len(paper["x"]) == len(stars.x)
    (a, _), (b, _) = stars.nearest_rows(fast), stars.nearest_rows(paper)
    for column, error in (("flux", "dflux"), ("x", "dx_total")):
        difference = np.abs(fast[column][a] - paper[column][b]) / fast[error][a]
        assert np.median(difference) < 0.15
        assert difference.max() < 0.6


def test_marginal_variances_of_a_pair_are_exact(draw):
    scene = draw([30, 31.5], [30, 30.8], [[500, 300], [200, 400]]).scene()
    matrix = normal_matrix(linear_problem(scene, scene.model.sources))
    order = [matrix.first[0], matrix.second[0]]
    (a, b), (c,) = matrix.diagonal[order], matrix.pairs
    twin = np.diag(np.linalg.inv(np.block([[a, c], [c.T, b]]).astype(float))).reshape(2, 4)
    np.testing.assert_allclose(
        _marginal_variances(*matrix, constant(matrix.diagonal.shape[1]))[order], twin, rtol=1e-3
    )
    assert twin[0, 0] > 3 / a[0, 0]


@pytest.mark.parametrize("solver", ["normal", "lsqr"])
def test_groups_on_other_grids_share_positions_and_the_flux_of_a_band(draw, solver):
    places, flux = (
        np.array([[20.2, 23.5, 30.7], [21.4, 22.1, 29.9]]),
        np.array([[3e4, 1e4], [2e4, 4e4], [5e4, 3e4]]),
    )
    start = places + np.array([[0.08, -0.06, 0.05], [-0.07, 0.04, 0.08]])
    turn = 1.3 * np.array([[0.6, -0.8], [0.8, 0.6]])

    def group(bands, jacobian, origin, sigma):
        true, guess = (jacobian @ each + origin for each in (places, start))
        stars = draw(*true, flux[:, bands], (80, 80), sigmas=[sigma] * 2, noise=0)
        scene = stars.scene()
        scene = scene.having(sources := scene.model.sources.moved(*(guess - true), 0.03 * stars.flux))
        return replace(scene.image_groups(sources)[0], bands=bands, jacobian=jacobian)

    near, far = group((0,), np.eye(2), 0, 1.1), group((1, 0), turn, [[40], [0]], 2.2)
    assert near.stamps.table.shape[-1] < far.stamps.table.shape[-1]
    for groups in ((near, far), (far,)):
        problem = LinearProblem(groups=groups, x=start[0], y=start[1], flux=flux, tolerance=1e-5)
        step = solve(problem, solver).sources
        np.testing.assert_allclose(start + step[:, 2:].T, places, atol=0.015)
        np.testing.assert_allclose(step[:, :2], -0.03 * flux, rtol=0.3)
    both, alone = (normal_matrix(replace(problem, groups=each)).diagonal for each in ((near, far), (far,)))
    assert (both[:, 0, 0] > 2 * alone[:, 0, 0]).all() and (both[:, 1, 1] == alone[:, 1, 1]).all()
