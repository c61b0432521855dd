"""The guard that keeps slightly resolved galaxies in one piece.

A galaxy fitted as a point leaves a residual that rises away from it, as a star with a close companion does.
One companion explains an elongated residual, and a round one takes two. The field's own counts say how
likely such companions are: likely in the bulge, and far less likely than a galaxy at high latitude.
"""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.pairs import close_pairs
from ..model.scene import Scene
from .peaks import Peaks, curvatures

_BRIGHT = 100  # the S/N of the sources whose density tells a field of stars from one of galaxies
_LEAST_CROWDING = 0.02  # such sources in the area of a PSF
_ODDS_OF_ROUND_GALAXY = 0.01
_ODDS_OF_ELONGATED_GALAXY = 1e-3
# Distances are in PSF sigmas.
_REACH = 4.5
_ELONGATED_REACH = 2.7
_RING_RADIUS = 2.5
_RING_FLUX = 5  # the most that outskirts can hold, in units of the curvature at the centre
_SAME_COLOUR = 0.8  # the cosine between two sets of weighted fluxes


def is_outskirts(scene: Scene, peaks: Peaks, numerator: Image) -> Array:
    """Which peaks are more likely part of a source in the model than its companions."""
    host, peak, distance = _neighbouring(scene, peaks)
    odds = _odds_of_companion(scene, peaks.sources.flux[peak] @ scene.colours[0], distance)
    flux_weight = scene.noise.weighting.flux_weight[:, *scene.model.sources.pixels].T[host]
    own, hosts_own = (
        flux * np.sqrt(flux_weight) for flux in (peaks.sources.flux[peak], scene.model.sources.flux[host])
    )
    alike = (own * hosts_own).sum(1) > _SAME_COLOUR * np.sqrt((own**2).sum(1) * (hosts_own**2).sum(1))
    suspect = alike & (odds < _ODDS_OF_ROUND_GALAXY)
    host, peak, distance, odds = (values[suspect] for values in (host, peak, distance, odds))

    is_round, curvature = _residual_shapes(scene, host, numerator)
    excess = peaks.sources.flux[peak] @ scene.colours[0] * peaks.distinctness[peak]
    faint_enough = excess < _RING_FLUX * curvature * (_RING_RADIUS / np.maximum(distance, _RING_RADIUS)) ** 2
    elongated = (odds < _ODDS_OF_ELONGATED_GALAXY) & (distance < _ELONGATED_REACH)
    return np.bincount(peak[faint_enough & (is_round | elongated)], minlength=len(peaks.sources)) > 0


def _neighbouring(scene: Scene, peaks: Peaks) -> tuple[Array, Array, Array]:
    """Each source that has a peak nearby, that peak, and their distance."""
    both, count = scene.model.sources + peaks.sources, len(scene.model.sources)
    first, second, distance = close_pairs(both.x, both.y, _REACH * scene.model.psf.width)
    host, peak = np.minimum(first, second), np.maximum(first, second)
    mixed = (host < count) & (peak >= count)
    return host[mixed], peak[mixed] - count, distance[mixed] / scene.model.psf.width


def _odds_of_companion(scene: Scene, flux: Array, distance: Array) -> Array:
    """The chance of so bright a neighbour so close, raised by the share of bright sources that are stars."""
    brightness = np.sort(scene.model.sources.flux @ scene.colours[0])

    def density_above(limit: Array | float) -> Array:
        return (len(brightness) + 1 - np.searchsorted(brightness, limit)) / scene.data.usable_pixels

    area = scene.model.psf.area.min()
    crowding = np.maximum(
        area * density_above(_BRIGHT * scene.data.sigma.min() * np.sqrt(area)), _LEAST_CROWDING
    )
    return density_above(flux) * np.pi * (np.minimum(distance, 2) * scene.model.psf.width) ** 2 * crowding


def _residual_shapes(scene: Scene, rows: Array, numerator: Image) -> tuple[Array, Array]:
    """Whether the residual rises in every direction from some sources, and its steepest rise as a flux."""
    rows, repeats = np.unique(rows, return_inverse=True)
    hosts, colour = scene.model.sources[rows], scene.colours[0]
    _, least, most = (
        curvatures(numerator, hosts.x, hosts.y, np.tile(colour, (len(hosts), 1))) * scene.model.psf.width**2
    )
    flux_weight = scene.noise.weighting.flux_weight[:, *hosts.pixels]
    noise = np.sqrt(colour**2 @ flux_weight) * scene.data.scatter_mesh.at(
        scene.noise.scatter[0], hosts.x, hosts.y
    )
    is_round = least > np.maximum(0.5 * noise, 0.15 * most)
    return is_round[repeats], (most / (colour @ flux_weight + 1e-30))[repeats]
