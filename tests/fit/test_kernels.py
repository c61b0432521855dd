"""Each numba kernel against a plain twin."""

import re
from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal
from scipy.spatial import KDTree

from crowdsource_core.fit.kernels import boxes, cholesky, convolution, mesh
from crowdsource_core.fit.kernels.interpolation import (
    LOBES,
    PHASES,
    lanczos_taps,
    locate,
    phase_table,
    resample,
)
from crowdsource_core.fit.kernels.pairs import close_pairs
from crowdsource_core.fit.model import defects
from crowdsource_core.fit.model.drawing import add_stamps
from crowdsource_core.fit.model.psf import radii
from crowdsource_core.fit.model.scene import _subtract
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.model.view import Weighting, _reciprocal
from crowdsource_core.fit.model.whitening import Whitening
from crowdsource_core.fit.regions.unmarked import _roughness
from crowdsource_core.fit.solver.normal import invert_blocks
from crowdsource_core.fit.steps import significance
from crowdsource_core.fit.steps.peaks import curvatures, local_maxima, strongest
from crowdsource_core.fit.steps.saturation import WING_ERROR, _wing_products

seeds = st.integers(0, 2**32 - 1)


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@given(seeds, st.sampled_from([1, 7, 15]), st.integers(5, 20), st.integers(16, 40), st.booleans())
def test_correlation(seed, size, height, width, mirrored):
    images, taps = (
        np.pad(noise(seed, 2, height, width), ((0, 0), (size - 1,) * 2, (size - 1,) * 2)),
        noise(seed + 1, 2, size, size),
    )
    taps = taps + taps[..., ::-1] if mirrored else taps
    twin = [ndimage.correlate(image, tap) for image, tap in zip(images, taps, strict=True)]
    np.testing.assert_allclose(convolution.correlate(images, taps), twin, atol=1e-4)


@given(seeds, st.integers(3, 12), st.integers(0, 10))
def test_a_stamp_is_convolved(seed, radius, of_taps):
    stamp, taps = noise(seed, *[2 * radius + 1] * 2), noise(seed + 1, *[2 * of_taps + 1] * 2)
    np.testing.assert_allclose(
        convolution.convolve_stamps(stamp, taps), signal.convolve2d(stamp, taps, "same"), atol=2e-4
    )


@pytest.mark.parametrize("size", [8, 19])
def test_each_entry_of_a_phase_table_is_the_resampled_psf(size):
    psfs = noise(0, 2, 41, 41)
    table = phase_table(psfs, size)
    for x, y in (np.random.default_rng(0).integers(0, 3 * PHASES, (5, 2)) + 0.5) / PHASES:
        (top,), (left,), (phase,) = locate(np.array([x]), np.array([y]), size)
        twin = [resample(psf, 20 + left - x, 20 + top - y, size, size) for psf in psfs]
        np.testing.assert_allclose(table[:, phase, 0, :, :size], twin, atol=1e-3)


@given(seeds, st.integers(-25, 25), st.integers(-25, 25))
def test_boxes_are_cut_and_pasted_as_far_as_the_image_goes(seed, top, left):
    images, corner = noise(seed, 2, 20, 20), (np.array([top]), np.array([left]))
    window = np.s_[:, 50 + top : 63 + top, 50 + left : 63 + left]
    padded = np.pad(images, ((0, 0), (50, 50), (50, 50)))
    cut = boxes.cut_boxes(images, *corner, 13)
    np.testing.assert_array_equal(cut[0], padded[window])
    np.testing.assert_array_equal(boxes.cut_from_each(images[None], *corner, 5, 13), cut[:, :, :5])
    boxes.paste(images, np.ones_like(cut), *corner)
    padded[window] += 1
    np.testing.assert_array_equal(images, padded[:, 50:-50, 50:-50])


@given(seeds, st.integers(0, 200))
def test_values_are_read_at_each_sources_nearest_pixel(seed, count):
    images, (x, y) = noise(seed, 2, 20, 30), np.random.default_rng(seed).uniform(0, 19, (2, count))
    found = Sources.at(x, y, np.zeros((count, 2))).values_in(images)
    np.testing.assert_array_equal(found, images[:, np.rint(y).astype(int), np.rint(x).astype(int)])


@given(seeds, st.integers(1, 12))
def test_cholesky_solves_for_the_free_parameters(seed, size):
    design, vector = noise(seed, size, 3 * size + 5).astype(float), noise(seed + 1, size).astype(float)
    normal, free, factor = design @ design.T, noise(seed + 2, size) > -1, np.zeros((size, size))
    covariance = np.zeros_like(normal)
    covariance[np.ix_(free, free)] = np.linalg.inv(normal[np.ix_(free, free)])
    twin = covariance @ vector
    cholesky.factorise(normal, 0.0, np.zeros(size), 1.0 * free, factor)
    cholesky.substitute(factor, vector)
    np.testing.assert_allclose(vector, twin, atol=1e-9)
    variances = [cholesky.variance_of(factor, k, vector) for k in range(size)]
    np.testing.assert_allclose(variances, np.diag(covariance), atol=1e-9)


@given(seeds, st.floats(-30, 70), st.floats(-30, 70), st.integers(1, 40), st.integers(1, 40))
def test_resampling_inside_and_beyond_the_edges(seed, x, y, height, width):
    image = noise(seed, 60, 50)
    shifted = signal.correlate2d(
        np.pad(image, 90), np.outer(lanczos_taps(y % 1), lanczos_taps(x % 1)), "valid"
    )
    top, left = (int(np.floor(along)) + 91 - LOBES for along in (y, x))
    twin = shifted[top : top + height, left : left + width]
    np.testing.assert_allclose(resample(image, x, y, height, width), twin, atol=2e-4)


@given(seeds, st.integers(0, 300), st.floats(0.5, 30))
def test_close_pairs(seed, count, reach):
    x, y = np.random.default_rng(seed).uniform(-5, 60, (2, count))
    first, second, distance = close_pairs(x, y, reach)
    assert sorted(map(tuple, np.sort(np.c_[first, second]))) == sorted(KDTree(np.c_[x, y]).query_pairs(reach))
    assert not any(point in second[pair:] for pair, point in enumerate(first))
    np.testing.assert_allclose(distance, np.hypot(x[first] - x[second], y[first] - y[second]), rtol=1e-5)


@given(seeds, st.booleans())
def test_mesh_medians_ignore_outliers_and_masked_pixels(seed, absolute):
    image, weight = noise(seed, 66, 99), (noise(seed + 1, 66, 99) > -1).astype(np.float32)
    image[::7, ::5] += 100
    image[weight == 0] = -1e6
    cells = np.where(weight > 0, np.abs(image) if absolute else image, np.nan).reshape(2, 33, 3, 33)
    grid = mesh.Mesh.over(image.shape, np.s_[0:66, 0:99], 33)
    np.testing.assert_allclose(
        grid.medians(image, weight, absolute=absolute), np.nanmedian(cells, (1, 3)), atol=0.03
    )


@pytest.mark.parametrize("subtracted", [False, True])
def test_the_normal_equations_of_wings(subtracted):
    wide, flux = np.exp(noise(0, 27, 29)), 30.0
    image = 5 * noise(1, 25, 27) + np.float32(0 if subtracted else flux) * wide[1:-1, 1:-1]
    weight = noise(2, 25, 27).clip(-1) + 1
    slopes = (wide[1:-1, :-2] - wide[1:-1, 2:]) / 2, (wide[:-2, 1:-1] - wide[2:, 1:-1]) / 2
    terms = np.array([wide[1:-1, 1:-1], *slopes, np.ones_like(image), image])[:, weight > 0].astype(float)
    terms[4] -= (0 if subtracted else flux) * terms[0]
    excess, doubt = terms[4] - np.median(terms[4]), WING_ERROR * flux * terms[0]
    confusion = (mesh.MAD_TO_SIGMA * np.median(np.abs(excess))) ** 2
    variance = 1 / weight[weight > 0] + doubt**2 + confusion + 0.1 * excess**2
    variance += subtracted * 1.5 * np.minimum((excess - doubt).clip(0) ** 2, 100 * confusion)
    products, seen = _wing_products(image, weight, wide, flux, subtracted)
    np.testing.assert_allclose(products, terms[:4] / variance @ terms.T, rtol=0.03, atol=0.1)
    assert seen == pytest.approx(terms[0] @ terms[0])


@given(seeds, st.integers(1, 4), st.integers(1, 3))
def test_mesh_medians_of_many_unequal_cells_with_a_stride(seed, down, across):
    image, weight = 50 + noise(seed, 70, 333), (noise(seed + 1, 70, 333) > -0.5).astype(np.float32)
    grid = mesh.Mesh.over(image.shape, np.s_[3:68, 5:330], 30)
    medians, image = grid.medians(image, weight, stride=(down, across)), np.where(weight > 0, image, np.nan)
    for i, j in np.ndindex(grid.cells):
        cell = image[slice(*grid.row_edges[i : i + 2], down), slice(*grid.column_edges[j : j + 2], across)]
        low, high = np.nanpercentile(cell, [45, 55])
        assert low - 0.01 < medians[i, j] < high + 0.01


@given(seeds)
def test_the_quick_test_for_defects_passes_over_none(seed):
    image = ndimage.gaussian_filter(np.exp(3 * noise(seed, 40, 48)), 1) + noise(seed + 1, 40, 48)
    image += 300 * noise(seed + 2, 40, 48) * (noise(seed + 3, 40, 48) > 1.8)
    weight = np.pad((noise(seed + 4, 40, 48) > -1.5).astype(np.float32), 8)
    image, sharpest = np.pad(image, 8) * weight, np.float32([2, 2, 3, 3, 9, 9])
    bends = [np.abs(ndimage.correlate1d(image, [-0.5, 0, 1, 0, -0.5], axis)) for axis in (0, 1)]
    twin = [
        at
        for at in np.flatnonzero(np.maximum(*bends) * weight > defects._COLD)
        if defects._is_defect(image.ravel(), weight.ravel(), at, image.shape[1], sharpest)
    ]
    assert len(twin) > 5
    assert np.flatnonzero(defects._find_defects(image, weight, sharpest)).tolist() == twin


@given(seeds)
def test_roughness(seed):
    image, usable = np.exp(noise(seed, 20, 24)), noise(seed + 1, 20, 24) > -1.5
    rows, columns = np.mgrid[4:16, 4:20].reshape(2, -1)
    light, along = np.where(usable, image - 0.5, np.nan), np.arange(-4, 5)[:, None]
    lines = np.array([light[rows + along, columns], light[rows, columns + along]])
    ripple = np.abs(np.diff(lines, 8, axis=1)[:, 0]) / 256
    twin = (ripple > 0.1 * np.nan_to_num(lines).max((0, 1))).any(0), np.isfinite(ripple).all(0)
    np.testing.assert_array_equal(_roughness(image, usable, 0.5, 0.1, rows, columns), twin)


def test_mesh_counts_positions_and_follows_a_bowl():
    grid, (x, y) = (
        mesh.Mesh.over((96, 128), np.s_[0:96, 0:128], 16),
        np.random.default_rng(0).uniform(0, 96, (2, 99)),
    )
    np.testing.assert_array_equal(
        grid.counts(x, y), np.histogram2d(y, x, (grid.row_edges, grid.column_edges))[0]
    )
    rows, columns = np.mgrid[:96, :128].astype(np.float32)
    bowl = (rows - 30) ** 2 / 900 + rows * columns / 2000
    np.testing.assert_allclose(grid.to_curved(bowl.reshape(6, 16, 8, 16).mean((1, 3))), bowl, atol=1e-3)


def test_the_strongest_colour_is_in_units_of_its_threshold():
    grid, images = mesh.Mesh.over((32, 48), np.s_[0:32, 0:48], 16), noise(0, 3, 32, 48)
    thresholds = np.exp(noise(1, 3, *grid.cells))
    twin = (images / [grid.to_pixels(each) for each in thresholds]).max(0).clip(0)
    np.testing.assert_allclose(strongest(images, *grid.rows_to_blend(thresholds)), twin, atol=1e-5)


@given(st.floats(-5, 65), st.floats(-5, 55))
def test_a_stamp_is_exact_where_it_is_bright_and_is_cut_where_it_is_faint(x, y):
    stamp, image = np.exp(-radii(30) / 2)[None], np.zeros((1, 50, 60), np.float32)
    add_stamps(image, stamp, Sources.at([x], [y], [[1e4]]), np.ones(1))
    error = np.abs(image[0] - 1e4 * resample(stamp[0], 30 - x, 30 - y, 50, 60))
    assert error.max() < 4  # ten times the faintest level, moved by half a pixel
    assert np.count_nonzero(image) <= 39**2


def test_mesh_follows_a_plane_and_bridges_a_hole():
    rows, columns = np.mgrid[:80, :112].astype(np.float32)
    plane, weight = 0.1 * rows - 0.05 * columns, np.ones((80, 112), np.float32)
    weight[32:48, 48:64] = 0
    grid = mesh.Mesh.over(plane.shape, np.s_[0:80, 0:112], 16)
    values = grid.medians(plane, weight)
    np.testing.assert_allclose(grid.to_pixels(values)[8:-8, 8:-8], plane[8:-8, 8:-8], atol=0.03)
    assert grid.at(values, np.array([50.0]), np.array([21.0])) == pytest.approx(plane[21, 50], abs=0.03)


@given(seeds)
def test_local_maxima(seed):
    image = np.pad(2 * noise(seed, 30, 40), 2)
    x, y = local_maxima(image, 2, 32, 42)
    twin = np.argwhere((image == ndimage.maximum_filter(image, 3)) & (image > 1))
    np.testing.assert_array_equal(np.c_[y, x].round(), twin)


def test_curvatures_of_a_tilted_saddle():
    y, x = np.mgrid[-20:20, -20:20] - 0.3
    image = 5 + (x + y) ** 2 / 4 - (x - y) ** 2 / 2
    found = curvatures(
        image[None].astype(np.float32), np.array([20.3]), np.array([20.3]), np.ones((1, 1), "f4")
    )
    np.testing.assert_allclose(found[:, 0], [5, -2, 1], atol=0.03)


@given(seeds, st.integers(3, 8))
def test_block_inverses(seed, size):
    factor = noise(seed, 5, size, 3 * size) * np.logspace(-3, 3, size, dtype=np.float32)[:, None]
    blocks = factor @ factor.swapaxes(1, 2)
    scale = np.sqrt(np.einsum("nii,njj->nij", blocks, blocks))
    np.testing.assert_allclose(
        invert_blocks(blocks) * scale, np.linalg.inv(blocks.astype(float)) * scale, atol=1e-3
    )


def test_significance_is_the_papers(scatter):
    scene = scatter().scene(weight=np.exp(noise(1, 2, 96, 96)))
    colour, taps = np.array([0.3, 0.7], np.float32), scene.view.matched_filter
    n, v = (
        np.array([ndimage.correlate(a, tap) for a, tap in zip(images, filters, strict=True)])[
            :, *scene.data.box
        ]
        for images, filters in ((scene.data.image * scene.data.weight, taps), (scene.data.weight, taps**2))
    )
    numerator, ones = (
        scene.noise.weighting.matched(scene.view, scene.data.image),
        np.ones(scene.data.shape, np.float32),
    )
    (found,) = significance.significance(
        scene.having(
            replace(scene.model, sources=scene.model.sources[np.arange(0)], wings=0 * scene.model.wings)
        ),
        colour[None],
        ones,
    )
    twin = np.tensordot(colour, n, 1) / np.sqrt(np.tensordot(colour**2, v, 1))
    np.testing.assert_allclose(found[scene.data.box], twin, rtol=1e-4, atol=1e-3)

    pixel = np.array([40]), np.array([51])
    at = significance.matched_at(scene, scene.data.image, scene.data.weight, pixel)
    np.testing.assert_allclose(at[:, 0], numerator[:, 40, 51], rtol=1e-4)


def test_distinctness_is_what_a_neighbour_cannot_absorb(draw):
    scene = draw([30], [30], [[100]]).scene()
    image = significance.distinctness_image(scene)[scene.data.box]
    host, left, right = (draw([30 + step], [30], [[1]], noise=0).image.ravel() for step in (0, -0.01, 0.01))
    for distance in (2, 3):
        guest = draw([30 + distance], [30], [[1]], noise=0).image.ravel()
        left_over = np.linalg.lstsq(np.c_[host, right - left], guest)[1][0] / (guest @ guest)
        assert image[30, 30 + distance] == pytest.approx(left_over, abs=0.02)
    assert image[30, 40] == 1


def test_model_matches_stars_drawn_from_a_formula(scatter):
    stars = scatter(noise=0, fluxes=(1e4, 1e6))
    assert np.abs(stars.scene().residual).max() < 2e-3 * stars.image.max()


def test_stamps_beside_a_mask_are_the_filtered_unmasked_psf(draw):
    stars, weight = draw([30 + 1 / 32], [28 + 17 / 32], [[1]], noise=0), np.ones((1, 64, 64), np.float32)
    weight[:, 20:29, 30:40] = 0
    scene, taps = stars.scene(weight), np.pad(noise(3, 1, 3, 3), ((0, 0), (2, 2), (2, 2)))
    taps += taps[:, ::-1, ::-1]
    whitening = Whitening(taps, np.ones(1, np.float32), np.ones(1, np.float32))
    weighting = Weighting.of(scene.model.psf, scene.data.weight, whitening)
    scene = scene.having(replace(scene.noise, weighting=weighting))
    table, (top,), (left,), (entry,) = scene.stamps(scene.model.sources)
    twin = ndimage.correlate(scene.data.image[0], taps[0])[top : top + 8, left : left + 8]
    np.testing.assert_allclose(table[0, entry, 0], twin, atol=2e-3)


IMAGE, IMAGES, BANDS = noise(0, 16, 16), noise(0, 1, 16, 16), np.ones(1, np.float32)


@pytest.mark.parametrize(
    ("compiled", "arguments"),
    [
        (mesh.median, (IMAGE[0],)),
        (mesh._blend_rows, (IMAGE, np.zeros(1, int), np.zeros(1, int), BANDS, IMAGE[:1].copy())),
        (mesh._mix_rows, (IMAGE, IMAGE, IMAGE.copy())),
        (_subtract, (IMAGES,) * 3),
        (_reciprocal, (IMAGES, IMAGES, BANDS, BANDS)),
    ],
)
def test_plain_loops_over_pixels_vectorise(compiled, arguments):
    fresh = numba.jit(**compiled.targetoptions)(compiled.py_func)  # cached code cannot be inspected
    fresh(*arguments)
    assert re.search(
        r"f(add|sub|mul|div) [a-z ]*<(vscale x )?\d+ x float>", fresh.inspect_llvm(fresh.signatures[0])
    )
