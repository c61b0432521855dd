"""What must be measured over the whole image before its subregions are fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.holes import find_holes
from ..kernels.interpolation import resized
from ..kernels.pairs import close_pairs
from ..kernels.sampling import medians
from ..large.stage import LargeObjects, SubregionPsfs, fit_large_objects
from ..loop import learn_psf
from ..model.kinds import SATURATED
from ..model.large_galaxy import LargeGalaxy
from ..model.psf import Psf, envelope, psf_at
from ..model.scene import PsfErrors, Scene
from ..model.sources import Sources
from ..observation import Observation, PsfModel
from ..settings import FitSettings
from ..steps.saturation import LEAST_WINGS, fitted_from_wings
from .subregions import Subregion, plan_subregions
from .unmarked import find_saturation, marked

_BRIGHT_PEAK = 1000  # times the pixel noise
_MOST_BRIGHT_STARS = 300  # in a subregion
_LEAST_CORE = 0.2  # of the flux that its wings give a star
_CELL = 32
_CELLS_ACROSS = 10
_STARS_A_SUBREGION = 13  # in the mosaic: more would be fainter, and add little


@dataclass(frozen=True)
class Calibration:
    large: LargeObjects
    psf_change: Image | None
    """To be added to the centre of the PSF."""
    unmarked: Array
    """The band, row and column of the saturated pixels that the observation does not mark."""
    psf_errors: PsfErrors | None = None
    """What that change leaves, if so little that a subregion may leave out its first refinement."""
    followers: tuple["Calibration", ...] = ()


def calibrate(
    observation: Observation,
    psf: PsfModel,
    settings: FitSettings,
    galaxies: Sequence[LargeGalaxy] = (),
    *,
    search: bool = True,
) -> Calibration:
    """`galaxies` are known already. To `search` is to look for more, and for streaks."""
    subregions = plan_subregions(observation.shape, settings)
    central = psf_at(psf, observation.shape[1] / 2, observation.shape[0] / 2, len(observation.image))
    unmarked = find_saturation(observation, central) if settings.adaptive else np.empty((3, 0), np.intp)
    observation = marked(observation, unmarked)
    psf_of = cache(lambda index: psf_at(psf, *subregions[index].centre, len(observation.image)))
    stars = _saturated_stars(observation, psf_of, subregions, unmarked)
    peaks = _bright_peaks(observation, central, _MOST_BRIGHT_STARS * len(subregions))
    large = LargeObjects(stars, peaks)
    if settings.adaptive:
        psfs = SubregionPsfs(psf_of, np.array([each.centre for each in subregions]))
        large = fit_large_objects(
            observation, psfs, stars, peaks, galaxies, refine_psf=settings.refine_psf, search=search
        )
    found = Calibration(large, None, unmarked)
    if len(subregions) == 1:
        return found  # the subregion sees every star itself
    if (mosaic := _mosaic(observation, central, large.peaks, settings, len(subregions))) is None:
        return found
    learnt = learn_psf(mosaic)
    errors = learnt.noise.psf_errors
    is_good = settings.adaptive and errors.are_small
    return replace(found, psf_change=learnt.model.psf_change, psf_errors=errors if is_good else None)


def _saturated_stars(
    observation: Observation, psf_of: Callable[[int], Psf], subregions: list[Subregion], unmarked: Array
) -> Sources:
    bands = len(observation.image)
    holes = find_holes(np.zeros(0) if observation.saturated is None else observation.saturated)
    stars = Sources.at(holes.x, holes.y, np.zeros((len(holes.x), bands)), kind=SATURATED)
    # A hole that was found from the pixels has shown its wings already.
    least = LEAST_WINGS * ~np.isin(stars.pixels[0] + 1j * stars.pixels[1], unmarked[1] + 1j * unmarked[2])
    real, psf = np.zeros(len(stars), bool), None
    is_intact = observation.weight[:, *stars.pixels].T > 0
    around = observation.weight * ~np.asarray(observation.saturated) if len(stars) else observation.weight
    for index, subregion in enumerate(subregions):
        if len(rows := np.flatnonzero(stars.inside(*subregion.primary) & ~stars.flux.any(1))):
            psf = psf_of(index)
            fitted, kept = fitted_from_wings(
                observation.image, observation.weight, psf, stars[rows], least[rows]
            )
            stars, rows = stars.with_rows(rows[kept], fitted), rows[kept]
            real[rows] = ~_lacks_core(observation.image, around, psf, fitted, is_intact[rows])
    stars = stars[real]
    return stars if psf is None else stars[~_is_spike(stars, holes.radius[real], psf)]


def _lacks_core(image: Image, around: Image, psf: Psf, stars: Sources, is_intact: Array) -> Array:
    """Which holes lie on a galaxy: in the bands that are intact there, the core is too faint for the wings.

    `around` is the weight with every hole in every band.
    """
    rows, lacks = np.flatnonzero(is_intact.any(1)), np.zeros(len(stars), bool)
    if len(rows):
        wings, kept = fitted_from_wings(image, around, psf, stars[rows], LEAST_WINGS, move=False)
        rows = rows[kept]
        lacks[rows] = (_LEAST_CORE * wings.flux > stars.flux[rows]).all(1, where=is_intact[rows])
    return lacks


def _is_spike(stars: Sources, radius: Array, psf: Psf) -> Array:
    """The saturated spikes of a very bright star look like holes too, but it outshines their rims."""
    profile = np.append(envelope(psf.stamps[0]), 0)
    first, second, _ = close_pairs(stars.x, stars.y, len(profile))
    primary, companion = np.minimum(first, second), np.maximum(first, second)  # the larger hole comes first
    offset = np.maximum(
        abs(stars.x[primary] - stars.x[companion]), abs(stars.y[primary] - stars.y[companion])
    )
    flux = stars.flux.sum(1)
    glare, rim = (
        flux[star] * profile.take(distance, mode="clip")
        for star, distance in ((primary, offset.astype(int)), (companion, radius[companion]))
    )
    return np.bincount(companion[glare > rim], minlength=len(stars)) > 0


def _bright_peaks(observation: Observation, psf: Psf, most: int) -> Sources:
    """The brightest unsaturated peaks, brightest first, with fluxes good to about a tenth."""
    typical_weight = observation.typical_weight
    band = int(typical_weight.argmax())
    image, (height, width) = np.ascontiguousarray(observation.image[band]), observation.shape
    sample = image[::16, ::16].ravel()
    sky = np.nan_to_num(medians(np.where(np.isfinite(sample), sample, np.nan)))
    level = sky + _BRIGHT_PEAK / np.sqrt(typical_weight[band] + 1e-30)
    pixels = np.flatnonzero(image > level)
    for step in (-1, 1, -width, width, -width - 1, -width + 1, width - 1, width + 1):
        pixels = pixels[image.take(pixels) > image.take(pixels + step, mode="clip")]
    row, column = np.divmod(pixels, width)
    inside = (np.minimum(row, height - 1 - row) >= 3) & (np.minimum(column, width - 1 - column) >= 3)
    down, across = np.mgrid[-3:4, -3:4]
    boxes = pixels[inside, None, None] + down * width + across
    cutouts, weights = (a.reshape(len(a), -1).take(boxes, 1) for a in (observation.image, observation.weight))
    clean = ((weights > 0) & np.isfinite(cutouts)).all((0, 2, 3))
    clean[clean] = ~_is_ridge(cutouts[band, clean])
    cutouts, row, column = cutouts[:, clean], row[inside][clean], column[inside][clean]
    rim = np.maximum(abs(down), abs(across)) == 3
    light = (cutouts - np.median(cutouts[..., rim], axis=-1)[..., None, None])[..., 2:5, 2:5].clip(1e-9)
    flux = light.sum((2, 3)).T / resized(psf.stamps, 1).sum((1, 2))
    x, y = (
        start + (light[band] * offset[2:5, 2:5]).sum((1, 2)) / light[band].sum((1, 2))
        for start, offset in ((column, across), (row, down))
    )
    # A hot pixel has no wings to cast into other subregions.
    share, of_star = (a[..., 1, 1] / a.sum((-2, -1)) for a in (light[band], resized(psf.stamps[band], 1)))
    starlike = np.flatnonzero(share < (1 + 2 * of_star) / 3)
    return Sources.at(x, y, flux)[starlike[np.argsort(-flux[starlike, band])[:most]]]


def _is_ridge(cutouts: Array) -> Array:
    """Which 7 × 7 cutouts are as high along one line through them as at their centre, and low across it."""
    light, rim = cutouts - cutouts.min((1, 2), keepdims=True), np.r_[:7, 7, 13, 14, 20, 21]
    lines = np.minimum(*(light.reshape(-1, 49)[:, side] for side in (rim, 48 - rim)))
    return (lines.max(1) > 0.6 * light[:, 3, 3]) & (lines.min(1) < 0.3 * lines.max(1))


def _mosaic(
    observation: Observation, psf: Psf, peaks: Sources, settings: FitSettings, subregions: int
) -> Scene | None:
    """The brightest stars side by side, which tell as much about the PSF as the whole image does."""
    height, width = observation.shape
    peaks = peaks[peaks.inside(slice(0, height), slice(0, width), -_CELL / 2)]
    if observation.no_deblend is not None:
        peaks = peaks[observation.no_deblend[peaks.pixels] == 0]
    across = min(int(np.sqrt(min(len(peaks), _STARS_A_SUBREGION * subregions))), _CELLS_ACROSS)
    if across < 3 or not settings.refine_psf or psf.around:  # a mosaic would mix the PSFs of many places
        return None
    row, column = (pixel[: across**2, None, None] for pixel in peaks.pixels)
    offset = np.arange(_CELL) - _CELL // 2
    cells, weights = (
        a[:, row + offset[:, None], column + offset] for a in (observation.image, observation.weight)
    )
    cells = cells - np.nanmedian(cells[..., ::2, ::2], axis=(2, 3), keepdims=True)

    def mosaic(pieces: Array) -> Image:
        grid = pieces.reshape(len(pieces), across, across, _CELL, _CELL)
        return grid.swapaxes(2, 3).reshape(len(pieces), across * _CELL, across * _CELL)

    brief = replace(settings, sky_cell=_CELL, sky_terms=0)
    return Scene.empty(
        Observation(mosaic(cells), mosaic(weights), counts_photons=observation.counts_photons),
        Psf(psf.centre, sharp=psf.sharp),
        brief,
    )
