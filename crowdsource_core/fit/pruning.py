"""Removal of the sources that the data do not need."""

import numpy as np

from .arrays import Array
from .detection import signal_to_noise
from .scene import Scene
from .sources import Sources, close_pairs

_PAPER_SEPARATION = 1.0
_LEAST_SEPARATION = 0.7


def prune_sources(scene: Scene) -> None:
    """Drop faint sources, and fold the weaker of a close pair into the stronger."""
    sources, settings = scene.sources, scene.settings
    row, column = sources.pixels
    plain = signal_to_noise(sources.flux, scene.plain_view.flux_weight[:, row, column].T, scene.colours).max(
        1
    )
    strength = np.where(sources.saturated, np.inf, plain)
    drop = strength < settings.prune_threshold

    reach = scene.psf.stamp_size / 2 if settings.adaptive else _PAPER_SEPARATION
    first, second = close_pairs(sources.x, sources.y, reach)
    swap = strength[first] < strength[second]
    host, guest = np.where(swap, second, first), np.where(swap, first, second)
    distance = np.sqrt((sources.x[host] - sources.x[guest]) ** 2 + (sources.y[host] - sources.y[guest]) ** 2)
    if settings.adaptive:
        evidence = _evidence(scene, host, guest, distance)
        weak = evidence < 0.8 * settings.scatter_threshold
        # Each of two weak neighbours may be needed once the other has gone.
        both = weak[host] & weak[guest] & (distance < 2 * scene.psf.width)
        weak[host[both]] = False
        drop |= weak
    drop[guest[distance < (_LEAST_SEPARATION if settings.adaptive else _PAPER_SEPARATION)]] = True
    drop &= ~sources.saturated
    if drop.any():
        close = drop[guest] & ~drop[host] & ~sources.saturated[host] & (distance < 1.3 * scene.psf.width)
        nearest_first = np.flatnonzero(close)[np.argsort(distance[close])]
        once = nearest_first[np.unique(guest[nearest_first], return_index=True)[1]]
        scene.set_sources(_merged(sources, host[once], guest[once])[~drop])


def _evidence(scene: Scene, host: Array, guest: Array, distance: Array) -> Array:
    """The square root of the χ² that each source saves, in units of the local scatter."""
    sources = scene.sources
    row, column = sources.pixels
    alone = signal_to_noise(sources.flux, scene.view.flux_weight[:, row, column].T, scene.colours)
    alone = (alone / scene.scatter_mesh.at(scene.scatter, sources.x, sources.y)).max(1)
    log_share = np.log(scene.view.distinctness(distance))
    shared = np.bincount(guest, log_share, len(sources)) + 0 * np.bincount(host, log_share, len(sources))
    return alone * np.exp(shared / 2)


def _merged(sources: Sources, host: Array, guest: Array) -> Sources:
    """Hosts take their guests' flux, and move to the centre of light."""
    light = sources.flux.clip(0).sum(1)
    pull = light[guest] / (light[guest] + light[host] + 1e-30)
    dx, dy = (np.bincount(host, pull * (a[guest] - a[host]), len(sources)) for a in (sources.x, sources.y))
    dflux = np.zeros_like(sources.flux)
    np.add.at(dflux, host, sources.flux[guest])
    return sources.moved(dx, dy, dflux)
