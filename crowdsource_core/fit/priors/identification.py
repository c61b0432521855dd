"""Which known source, if any, each source of a blind fit is."""

import numpy as np
from scipy.spatial import KDTree

from crowdsource_core.arrays import Array

from ..large.foreground import NUCLEUS
from ..model.shapes import major_sigma
from ..model.sources import Sources
from ..steps.saturation import HOLE_RADIUS
from .known import Known

SAME_SOURCE = 0.65
"""Within this many PSF sigmas, and four times their errors, two places are those of one source."""
_RIVALS, _ERRORS = 4, 4
_BLENDED, _PART = 1.5, 0.15  # PSF sigmas; and the share of a blend's flux that counts as a member


def heirs_of(fixed: Sources, known: Known, width: float) -> Array:
    """The brightest known source in each saturated star, and the nearest to each large galaxy; or −1."""
    heirs, sources = np.full(len(fixed), -1), known.sources
    for row, (x, y, is_star) in enumerate(zip(fixed.x, fixed.y, fixed.saturated, strict=True)):
        distance = np.hypot(sources.x - x, sources.y - y)
        near = np.setdiff1d(np.flatnonzero(distance < max(HOLE_RADIUS * is_star, NUCLEUS * width)), heirs)
        if len(near):
            heirs[row] = near[np.lexsort([distance[near], -sources.flux[near, 0] * is_star])[0]]
    return heirs


def counterparts(blind: Sources, known: Known, width: float) -> Array:
    """For each blind source, the likeliest known one of those at its place; or −1. None is given twice."""
    if not len(known) or not len(blind):
        return np.full(len(blind), -1)
    sources, places = known.sources, np.column_stack([blind.x, blind.y])
    distance, near = _tree(sources).query(places, np.arange(min(_RIVALS, len(known))) + 1)
    size = np.hypot(width, np.maximum(major_sigma(sources)[near], major_sigma(blind)[:, None]))
    apart = distance / np.hypot(SAME_SOURCE * size, _ERRORS * known.error[near])
    odds = np.where(apart < 1, (sources.flux[near, 0] + 1 / len(known)) * np.exp(-((3 * apart) ** 2) / 2), 0)
    likeliest, order = near[np.arange(len(near)), odds.argmax(1)], np.argsort(-odds.max(1), kind="stable")
    is_first = np.isin(np.arange(len(blind)), order[np.unique(likeliest[order], return_index=True)[1]])
    return np.where(odds.any(1) & is_first, likeliest, -1)


def is_explained(
    blind: Sources, drawn: Sources, is_distinct: Array, has_counterpart: Array, width: float
) -> Array:
    """Which blind sources are only a blend of drawn ones, or a piece of a drawn galaxy."""
    explained, light = np.zeros(len(blind), bool), drawn.flux.sum(1) * is_distinct
    if not len(blind) or not len(drawn):
        return explained
    blends, galaxies = blind[blind.extended], drawn[drawn.extended & is_distinct]
    members = _within(drawn, blends, _BLENDED * np.hypot(width, major_sigma(blends)))
    explained[blind.extended] = [
        np.sum(light[rows] > _PART * whole) > 1
        for rows, whole in zip(members, blends.flux.sum(1), strict=True)
    ]
    for rows in _within(blind, galaxies, major_sigma(galaxies)):
        explained[rows] |= ~has_counterpart[rows]
    return explained


def _tree(sources: Sources) -> KDTree:
    return KDTree(np.column_stack([sources.x, sources.y]))


def _within(sources: Sources, centres: Sources, radii: Array) -> Array:
    """A list of rows for each centre."""
    return _tree(sources).query_ball_point(np.column_stack([centres.x, centres.y]), radii)
