"""Following every source through the epochs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array
from crowdsource_core.fit.kernels.pairs import close_pairs
from crowdsource_core.fit.model.scene import Scene
from crowdsource_core.fit.model.shapes import as_points
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.steps.saturation import WING_ERROR, fit_wings

from .differences import Match, Reference
from .measurement import Measured, drawn_change, measure_epoch, standing_out
from .noise import with_honest_errors
from .series import Series
from .stilling import Still
from .summaries import Tracks, Variability, fit_tracks, variability

MOVING = 25.0
"""The χ² against rest from which a source is followed along its track."""
VARYING = 4.5
"""Sigma."""
_NEIGHBOUR = 3.0  # PSF sigmas
_FAINTEST_WING = 0.05  # of an epoch's pixel noise


@dataclass(frozen=True)
class Histories:
    measured: Measured
    """(epochs, sources, parameters), as changes from the static fit."""
    shifts: Array
    """Where each source was looked for in each epoch, from its static position."""
    tracks: Tracks
    variability: Variability
    recurring_variance: Array
    """Of a position. It may alternate with the scan direction, as a parallax does."""


@dataclass(frozen=True)
class _Expected:
    shifts: Array
    flux_changes: Array
    free: Array


def follow_sources(still: Still, series: Series, matches: Sequence[Match], held: Array) -> Histories:
    """Two passes: the first finds which sources change, and the second fits about those changes.

    The `held` sources keep to the tracks that they come with.
    """
    scene, sources = still.scene, still.scene.model.sources
    reference, rest = Reference.of(scene, series), as_points(sources, scene.model.psf)
    first = _Expected(
        series.dates.shifts(still.motion),
        np.zeros((len(series), *rest.flux.shape), np.float32),
        still.motion.any(1) | still.is_transient,
    )
    histories = _one_pass(scene, reference, matches, rest, first)

    tracks, (value, variance) = histories.tracks, histories.measured
    pairs = close_pairs(rest.x, rest.y, _NEIGHBOUR * scene.model.psf.width)[:2]
    evidence = np.maximum(tracks.evidence / MOVING, (histories.variability.sigmas.clip(0) / VARYING) ** 2)
    free = first.free | standing_out(evidence, 1, *pairs)
    moving = free & (tracks.evidence > MOVING) & ~sources.extended & ~held
    shifts = np.where(moving, tracks.shift + series.dates.shifts(tracks.motion), first.shifts)
    is_clear = (free | sources.saturated)[:, None] & (value[..., :-2] ** 2 > 4 * variance[..., :-2])
    return _one_pass(scene, reference, matches, rest, _Expected(shifts, value[..., :-2] * is_clear, free))


def _one_pass(
    scene: Scene, reference: Reference, matches: Sequence[Match], rest: Sources, expected: _Expected
) -> Histories:
    shape = len(matches), len(rest), rest.flux.shape[1] + 2
    measured = Measured(np.zeros(shape, np.float32), np.full(shape, np.inf, np.float32))
    for epoch, match in enumerate(matches):
        shift, flux_change = expected.shifts[epoch], expected.flux_changes[epoch]
        now = rest.moved(shift.real, shift.imag, flux_change)
        value, measured.variance[epoch] = _measured(scene, reference, epoch, match, rest, now, expected.free)
        measured.value[epoch] = value + np.column_stack([flux_change, shift.real, shift.imag])
    dates = reference.series.dates
    measured, recurring = with_honest_errors(measured, rest.flux * ~rest.saturated[:, None], matches, dates)
    return Histories(measured, expected.shifts, fit_tracks(measured, dates), variability(measured), recurring)


def _measured(
    scene: Scene, reference: Reference, epoch: int, match: Match, rest: Sources, now: Sources, free: Array
) -> Measured:
    psf, confined = match.psf(scene.model.psf), scene.data.confined(now)
    is_near = (confined.x == now.x) & (confined.y == now.y)
    now = replace(confined, flux=now.flux * is_near[:, None])
    faintest = _FAINTEST_WING * reference.series.sigma
    change = drawn_change(rest, now, psf, scene.model.psf.wings, reference.image, faintest)
    difference, weight = reference.difference(*reference.read(epoch), match, change)

    shape, points = (len(now), len(weight) + 2), is_near & ~now.saturated
    value, variance = np.zeros(shape), np.full(shape, np.inf)
    value[points], variance[points] = measure_epoch(difference, weight, psf, now[points], free[points])
    stars = now[now.saturated]
    refitted, errors = fit_wings(difference, weight, scene.model.psf, stars, subtracted=True, move=False)
    is_seen = errors[:, :-2] < stars.flux
    value[now.saturated, :-2] = (refitted.flux - stars.flux) * is_seen
    variance[now.saturated, :-2] = np.where(
        is_seen, errors[:, :-2] ** 2 + (WING_ERROR * stars.flux) ** 2, np.inf
    )
    return Measured(value, variance)
