"""New sources: peaks of the significance images that pass the blend conditions."""

import numpy as np

from .arrays import Array, Image
from .interpolation import locate
from .mesh import MAD_TO_SIGMA, smoothed
from .scene import Scene
from .simd import kernel, load8, store
from .sources import Sources, close_pairs

_GALAXY_BLEND_THRESHOLD = 2.5
_OTHER_COLOURS_PENALTY = 1.1  # more filters give noise more chances
_LEAST_DISTINCTNESS = 0.05


@kernel
def significance(numerator: Image, variance: Image, colour: Array, distinctness: Image) -> Image:
    """The paper's joint significance image, from each band's N and V."""
    out = np.empty(distinctness.shape, np.float32)
    total, spread = np.empty(out.shape[1], np.float32), np.empty(out.shape[1], np.float32)
    for row in range(len(out)):
        total[:], spread[:] = 0, 1e-30
        for band in range(len(colour)):
            weight, signal, noise = colour[band], numerator[band, row], variance[band, row]
            if weight > 0:
                for column in range(len(total)):
                    total[column] += weight * signal[column]
                    spread[column] += weight * weight * noise[column]
        target, share = out[row], distinctness[row]
        for column in range(len(total)):
            target[column] = total[column] / np.sqrt(spread[column] * share[column])
    return out


def signal_to_noise(flux: Array, flux_weight: Array, colours: Array) -> Array:
    """The significance of known fluxes through each colour's filter, (sources, colours)."""
    return (flux * flux_weight) @ colours.T / np.sqrt(flux_weight @ colours.T**2 + 1e-30)


def distinctness_image(scene: Scene) -> Image:
    """At each pixel, the share of a new source's χ² that the sources already there cannot mimic."""
    image = np.ones(scene.shape, np.float32)
    places = locate(scene.sources.x, scene.sources.y, scene.psf.stamp_size)
    _multiply_stamps(image, scene.view.distinctness_table, *places)
    return np.maximum(image, _LEAST_DISTINCTNESS, out=image)


def local_scatter(scene: Scene, image: Image, colour: Array) -> Image:
    """The robust scatter of a significance image in each cell of the scene's scatter mesh."""
    medians = scene.scatter_mesh.medians(image, scene.weight[colour.argmax()], absolute=True, stride=2)
    return MAD_TO_SIGMA * np.maximum(smoothed(medians, 1), 0.1)


def detect_sources(scene: Scene, blend_threshold: float, passno: int) -> Sources:
    settings, view = scene.settings, scene.view
    numerator = view.matched(scene.filtered_residual)
    distinctness = distinctness_image(scene) if settings.adaptive else np.ones(scene.shape, np.float32)
    strength = np.zeros(scene.shape, np.float32)
    for index, colour in enumerate(scene.colours):
        image = significance(numerator, view.flux_weight, colour, distinctness)
        penalty = _OTHER_COLOURS_PENALTY if index else 1.0
        if settings.adaptive:
            scene.scatter[index] = local_scatter(scene, image, colour)
            limit = settings.scatter_threshold * penalty * scene.scatter[index]
            image *= scene.scatter_mesh.to_pixels((1 / limit).astype(np.float32))
        else:
            image /= settings.threshold * penalty
        np.maximum(strength, image, out=strength)

    row, column, x, y = _peaks(strength, scene.box[0].stop, scene.box[1].stop, scene.box[0].start)
    share = distinctness[row, column]
    excess = (numerator[:, row, column] / (view.flux_weight[:, row, column] + 1e-30)).T
    found = Sources.at(x, y, excess / share[:, None], passno=passno)
    plain = signal_to_noise(found.flux, scene.plain_view.flux_weight[:, row, column].T, scene.colours)
    plain[:, 1:] /= _OTHER_COLOURS_PENALTY
    good = (plain.max(1) * share**0.5 > settings.threshold) & (share > _LEAST_DISTINCTNESS)
    good &= scene.weight[:, row, column].any(0) & ~scene.saturated[row, column]
    threshold = np.where(scene.no_deblend[row, column], _GALAXY_BLEND_THRESHOLD, blend_threshold)
    good &= _stands_out(scene, row, column, excess, threshold, scene.colours[plain.argmax(1)])
    found, rank, share = found[good], strength[row, column][good], share[good]
    if settings.adaptive:
        found = found[_strongest_nearby(found, rank, share, 3.3 * scene.psf.width)]
    return found


def _stands_out(
    scene: Scene, row: Array, column: Array, excess: Array, threshold: Array, colour: Array
) -> Array:
    """The paper's two blend conditions. Light from glare counts as if B had never been lowered."""
    taps = scene.plain_view.matched_filter
    flux_weight = scene.plain_view.flux_weight[:, row, column].T * colour
    glare_threshold = np.maximum(1 * scene.settings.blend_threshold - threshold, 0)
    seen = np.zeros((2, len(row)))
    for image, limit in (
        (scene.inner_model, threshold),
        (scene.wings, threshold),
        (scene.glare, glare_threshold),
    ):
        seen[0] += limit * (_matched_at(image, scene.weight, taps, row, column) * colour).sum(1)
        seen[1] += limit * (image[:, row, column].T * colour).sum(1)
    smoothed_peak = (excess * flux_weight).sum(1)
    raw_peak = (scene.residual[:, row, column].T * colour).sum(1)
    return (smoothed_peak > 2 * seen[0]) | ((smoothed_peak > seen[0]) & (raw_peak > seen[1]))


def _strongest_nearby(found: Sources, rank: Array, share: Array, reach: float) -> Array:
    """One hidden companion leaves peaks on both sides of its host: keep only the stronger."""
    first, second = close_pairs(found.x, found.y, reach)
    weaker = np.where(rank[first] < rank[second], first, second)
    keep = np.ones(len(found), bool)
    keep[weaker[share[weaker] < 0.9]] = False
    return keep


@kernel
def _multiply_stamps(image: Image, stamps: Image, top: Array, left: Array, phase: Array) -> None:
    size = stamps.shape[-1]
    for i in range(len(top)):
        for row in range(size):
            for column in range(0, size, 8):
                at = (top[i] + row) * image.shape[1] + left[i] + column
                store(image, at, load8(image, at) * load8(stamps, (phase[i] * size + row) * size + column))


@kernel
def _matched_at(images: Image, weight: Image, taps: Image, rows: Array, columns: Array) -> Array:
    size = taps.shape[-1]
    out = np.zeros((len(rows), len(images)), np.float32)
    for i in range(len(rows)):
        for band in range(len(images)):
            value = np.float32(0)
            for down in range(size):
                for across in range(size):
                    row, column = (
                        np.uint32(rows[i] + down - size // 2),
                        np.uint32(columns[i] + across - size // 2),
                    )
                    value += images[band, row, column] * weight[band, row, column] * taps[band, down, across]
            out[i, band] = value
    return out


@kernel
def _peaks(image: Image, bottom: int, right: int, margin: int) -> tuple[Array, Array, Array, Array]:
    """The local maxima above 1: their pixels, and their positions from a parabola."""
    room = (bottom - margin + 1) * (right - margin + 1) // 4 + 4
    rows, columns = np.empty(room, np.intp), np.empty(room, np.intp)
    x, y, count = np.empty(room), np.empty(room), 0
    for row in range(margin, bottom):
        below, here, above = image[row - 1], image[row], image[row + 1]
        for column in range(margin, right):
            peak = here[np.uint32(column)]
            if peak <= 1:
                continue
            before = max(here[column - 1], below[column - 1], below[column], below[column + 1])
            after = max(here[column + 1], above[column - 1], above[column], above[column + 1])
            if peak > before and peak >= after:
                rows[count], columns[count] = row, column
                west, east, south, north = here[column - 1], here[column + 1], below[column], above[column]
                x[count] = column + (east - west) / (2 * (2 * peak - east - west))
                y[count] = row + (north - south) / (2 * (2 * peak - north - south))
                count += 1
    return rows[:count], columns[:count], x[:count], y[:count]
