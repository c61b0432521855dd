"""Significance images, and the scatter in them."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.interpolation import locate
from ..kernels.mesh import MAD_TO_SIGMA, smoothed
from ..kernels.prefetch import fetch_ahead
from ..kernels.simd import (
    constant,
    filling,
    kernel,
    load8,
    load16,
    prefetch,
    square_root,
    store,
    total,
    zeros8,
    zeros16,
)
from ..model.population import Population
from ..model.scene import Scene
from ..model.sources import Sources

LEAST_DISTINCTNESS = 0.05
_SPARSE = 0.55  # sources in the area of a PSF, at which `scatter_threshold` holds as it is set
TAILS = 2.5
"""Student's distribution, which a model's errors follow, is this much wider than Gauss's at 1 in 1,000."""


def significance(scene: Scene, colours: Array, distinctness: Image) -> Image:
    """The paper's joint significance image in each colour, raised where neighbours would hide a source."""
    images = scene.matched_residual, scene.noise.weighting.flux_weight, distinctness
    return _significance(*images, colours, _likeness(scene, colours))


def distinctness_by_colour(scene: Scene, distinctness: Array) -> Array:
    """The distinctness of sources in each of the scene's colours, as (colours, sources).

    A neighbour's position is shared by the bands, so by moving it can only mimic light of its own colour.
    What its fluxes alone cannot mimic is close to the square root of the distinctness.
    """
    likeness = _likeness(scene, scene.colours)[:, None]
    return likeness * distinctness + (1 - likeness) * np.sqrt(distinctness)


def _likeness(scene: Scene, colours: Array) -> Array:
    """The squared cosine between each colour and a flat one, with the bands weighted by their depth."""
    weight = (
        scene.data.sigma**-2.0
        if scene.noise.whitening is None
        else 1 / scene.noise.whitening.residual_variance
    ) + 1e-15
    return ((colours @ weight) ** 2 / (colours**2 @ weight * weight.sum())).astype(np.float32)


def signal_to_noise(flux: Array, flux_weight: Array, colours: Array) -> Array:
    """The significance of known fluxes through each colour's filter, as (colours, sources)."""
    return colours @ (flux.T * flux_weight) / np.sqrt(colours**2 @ flux_weight + 1e-30)


def matched_at(scene: Scene, images: Image, weight: Image, pixels: tuple[Array, Array]) -> Array:
    """The paper's N, without whitening, at some pixels only: (bands, pixels)."""
    return _matched_at(
        images, weight, scene.plain_view.padded_filter, *pixels, constant(scene.model.psf.stamp_size)
    )


def distinctness_image(scene: Scene) -> Image:
    """At each pixel, the share of a new source's χ² that the sources already there cannot mimic."""
    image = np.ones(scene.data.shape, np.float32)
    places = locate(scene.model.sources.x, scene.model.sources.y, scene.model.psf.stamp_size)
    _multiply_stamps(image, scene.view.distinctness_table, *places)
    return image


def local_scatter(scene: Scene, images: Image, colours: Array) -> Image:
    """The robust scatter of each colour's significance image in each cell of the scene's scatter mesh."""
    data = scene.data
    weights = (
        data.best_weight if np.count_nonzero(one) > 1 else data.weight[one.argmax()] for one in colours
    )
    medians = [
        smoothed(data.scatter_mesh.medians(image, weight, absolute=True, stride=(2, 2)))
        for image, weight in zip(images, weights, strict=True)
    ]
    return np.float32(MAD_TO_SIGMA) * np.maximum(medians, 0.1)


def scatter_at(scene: Scene, scatter: Image, sources: Sources, tails: Array | float = TAILS) -> Array:
    """A scatter from the mesh, at some sources. It does not scale the model's part of their variance.

    That part counts `tails` times, in sigma.
    """
    noise = scene.noise
    with_model, without = (
        sources.values_in(each.flux_weight).sum(0) for each in (noise.weighting, noise.whitened)
    )
    sky_share = ((with_model + 1e-30) / (without + 1e-30)).clip(0, 1)
    of_sky = scene.data.scatter_mesh.at(scatter, sources.x, sources.y)
    return np.sqrt(sky_share * of_sky**2 + (1 - sky_share) * tails**2)


def scatter_threshold(scene: Scene) -> Image:
    """The threshold in each cell of the scatter mesh.

    Where sources are denser, as in a cluster, a peak is that much likelier to be one and needs less evidence.
    """
    threshold, (y, x) = scene.settings.scatter_threshold, scene.data.scatter_mesh.centres
    population = Population.of(scene)
    odds = max(scene.crowding / _SPARSE, 0.6) * population.mesh.at(
        population.clustering, x.ravel(), y.ravel()
    )
    return (
        np.sqrt(np.maximum(threshold**2 - 2 * np.log(odds), threshold**2 / 2))
        .reshape(x.shape)
        .astype(np.float32)
    )


def joint_scatter(scene: Scene) -> Image:
    """`local_scatter` of the joint significance image."""
    return _scatter(scene, scene.colours[:1])[0]


def scatter_by_band(scene: Scene) -> Image:
    """`local_scatter` of each band alone, and then of all together."""
    return _scatter(scene, np.vstack([np.eye(scene.data.bands), np.ones(scene.data.bands)], dtype=np.float32))


def _scatter(scene: Scene, colours: Array) -> Image:
    return local_scatter(scene, significance(scene, colours, distinctness_image(scene)), colours)


@filling
def _multiply_stamps(image: Image, stamps: Image, top: Array, left: Array, phase: Array) -> None:
    size = stamps.shape[-1]
    for i in range(len(top)):
        fetch_ahead(image, 0, top, left, i, size, 0)
        for row in range(size):
            for column in range(0, size, 8):
                at = (top[i] + row) * image.shape[1] + left[i] + column
                store(image, at, load8(image, at) * load8(stamps, (phase[i] * size + row) * size + column))


@kernel
def _significance(
    numerator: Image, variance: Image, distinctness: Image, colours: Array, likeness: Array
) -> Image:
    bands, height, width = numerator.shape
    out, root = np.empty((len(colours), height, width), np.float32), np.empty((2, width), np.float32)
    for row in range(height):
        share = distinctness[row]
        for column in range(width):
            root[0, column] = max(share[column], np.float32(LEAST_DISTINCTNESS))
            root[1, column] = np.sqrt(root[0, column])
        for k in range(len(colours)):
            for column in range(0, width, 16):
                signal, noise = zeros16(), zeros16() + 1e-30
                for band in range(bands):
                    at, weight = (band * height + row) * width + column, colours[k, band]
                    prefetch(numerator, at + 2 * width)
                    prefetch(variance, at + 2 * width)
                    signal += load16(numerator, at) * weight
                    noise += load16(variance, at) * (weight * weight)
                distinct = load16(root, column) * likeness[k] + load16(root, width + column) * (
                    1 - likeness[k]
                )
                prefetch(out, (k * height + row + 2) * width + column)
                store(out, (k * height + row) * width + column, signal / square_root(noise * distinct))
    return out


@kernel
def _matched_at(
    images: Image, weight: Image, taps: Image, rows: Array, columns: Array, side: tuple[int, ...]
) -> Image:
    (bands, height, width), size = images.shape, len(side)
    half = size // 2 - 1
    out = np.empty((bands, len(rows)), np.float32)
    for band in range(bands):
        for i in range(len(rows)):
            fetch_ahead(images, band, rows, columns, i, size - 1, half)
            fetch_ahead(weight, band, rows, columns, i, size - 1, half)
            value = zeros8()
            for row in range(size - 1):
                for column in range(0, size, 8):
                    at = (band * height + rows[i] - half + row) * width + columns[i] - half + column
                    tap = (band * (size - 1) + row) * size + column
                    value += load8(images, at) * load8(weight, at) * load8(taps, tap)
            out[band, i] = total(value)
    return out
