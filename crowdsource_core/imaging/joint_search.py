"""Sources too faint for any one group, which groups of like resolution show together.

Each group's residual goes through its matched filter on its own pixels. Only those maps are interpolated.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit import FitResult
from crowdsource_core.fit.kernels.interpolation import resized
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.priors.known import Known
from crowdsource_core.fit.steps.peaks import local_maxima

from .grids.grouping import LIKE_WIDTH
from .groups import Group
from .pixels.background import scatter_map
from .psf.stars import SIGMA_TO_FWHM

Fit = tuple[Group, FitResult]

_FILTER_RADIUS = 7
_NODES = 17  # along each side, between which a map from one grid to another is interpolated
_APART = 1.2  # FWHMs from any other source
_MOST_GLARE = 1.0  # the light of the model under a peak, over the peak's


def faint_sources(fits: Sequence[Fit], known: Known) -> Known:
    """Those that are not known yet, in the plane. The fits come sharpest first."""
    added, left = known[np.arange(0)], list(fits)
    while left:
        alike = [fit for fit in left if fit[0].fwhm < LIKE_WIDTH * left[0][0].fwhm]
        left = left[len(alike) :] if alike == left[: len(alike)] else [f for f in left if f not in alike]
        for first, (group, _) in enumerate(alike[:-1]):  # each part of the sky on the first grid that has it
            found = _peaks(alike[first:]).mapped(group.to_plane)
            found = found[
                ~np.any(
                    [each.sees(found) for each, _ in alike[:first]] or [np.zeros(len(found))], axis=0
                ).astype(bool)
            ]
            others, new = (
                np.column_stack([each.sources.x, each.sources.y]) for each in (known + added, found)
            )
            added += found[KDTree(others).query(new)[0] > _APART * group.fwhm]
    return added


def _peaks(fits: Sequence[Fit]) -> Known:
    """The peaks of the joint significance, on the pixels of the first fit."""
    first = fits[0][0]
    sums: dict[str, Array] = defaultdict(lambda: np.zeros((3, *first.learnt.observation.shape), np.float32))
    for group, result in fits:
        places = _places(first, group)
        for band, name in enumerate(group.field.names):
            unit = group.field.units[band] * group.field.bands[band].to_flux
            maps = _matched(group, result, band) / np.array([unit, unit, unit**2])[:, None, None]
            sums[name] = sums[name] + [
                ndimage.map_coordinates(each, places, order=3, prefilter=True) for each in maps
            ]
    # Exposures count by their depth. Of bands, no colour is known, so each counts alike.
    seen = np.sum([weight > 1e-3 * weight.max() for *_, weight in sums.values()], axis=0)
    left, glare = sum(
        np.where(weight > 1e-3 * weight.max(), [*light] / np.sqrt(np.abs(weight) + 1e-300), 0)
        for *light, weight in sums.values()
    ) / np.sqrt(seen.clip(1))
    strength = np.pad(left / first.settings.threshold * (glare < _MOST_GLARE * left), 1).astype(np.float32)
    x, y = local_maxima(strength, 2, len(strength) - 2, strength.shape[1] - 2)
    peaks = Sources.at(x - 1, y - 1, np.zeros((len(x), 1)))
    found = Known.measured(
        peaks, left[peaks.pixels], min(first.field.widths) / first.field.binning / SIGMA_TO_FWHM
    )
    return found.as_faintest()


def _places(first: Group, other: Group) -> Array:
    """The row and the column on the other's pixels of each of the first's."""
    shape = first.learnt.observation.shape
    y, x = np.meshgrid(*(np.linspace(0, side - 1, _NODES) for side in shape), indexing="ij")
    nodes = np.nan_to_num(other.to_fit(*first.to_plane(x.ravel(), y.ravel())), nan=-1e6)
    zoom = np.divide(shape, _NODES)
    return np.array([ndimage.zoom(each.reshape(x.shape), zoom, order=1) for each in nodes[::-1]])


def _matched(group: Group, result: FitResult, band: int) -> Image:
    """The paper's N of the residual and of the model, and its V, for the scatter that the residual has."""
    assert result.model is not None and result.sky is not None and result.defects is not None
    seen, taps = group.learnt.observation, resized(group.learnt.psfs[band].stamp, _FILTER_RADIUS)
    weight = seen.weight[band] * ~result.defects[band]
    residual = np.nan_to_num(seen.image[band] - result.model[band] - result.sky[band])
    left, light = (
        ndimage.correlate(each * weight, taps, mode="constant") for each in (residual, result.model[band])
    )
    variance = ndimage.correlate(weight, taps**2, mode="constant")
    scatter = scatter_map(np.where(weight > 0, left / np.sqrt(variance + 1e-30), np.nan)).clip(1)
    return np.array([left, light, variance]) * (weight > 0) / scatter**2
