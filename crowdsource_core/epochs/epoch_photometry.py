"""Following every source through the epochs."""

from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array
from crowdsource_core.fit.kernels.pairs import close_pairs
from crowdsource_core.fit.model.scene import Scene
from crowdsource_core.fit.model.shapes import as_points
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.steps.saturation import WING_ERROR, fit_wings

from .artifacts import artifact_variance
from .differences import Matches, Reference
from .measurement import Measured, drawn_change, measure_epoch, standing_out
from .motion_removal import StaticFit
from .noise import rescaled, shares_of_bands, with_calibration_errors
from .series import Series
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


@dataclass(frozen=True)
class _Expected:
    shifts: Array
    flux_changes: Array
    free: Array


def measure_histories(static_fit: StaticFit, series: Series, matches: Matches, held: Array) -> Histories:
    """Measure each source in each epoch, in two passes: the second fits about what the first has found.

    The `held` sources keep to the tracks that they come with.
    """
    scene, sources = static_fit.scene, static_fit.scene.model.sources
    reference, rest = Reference.of(scene, series), as_points(sources, scene.model.psf)
    first = _Expected(
        series.dates.shifts(static_fit.motion),
        np.zeros((len(series), *rest.flux.shape), np.float32),
        static_fit.motion.any(1) | static_fit.is_transient,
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
    scene: Scene, reference: Reference, matches: Matches, rest: Sources, expected: _Expected
) -> Histories:
    shape = len(matches.epochs), len(rest), rest.flux.shape[1] + 2
    measured = Measured(np.zeros(shape, np.float32), np.full(shape, np.inf, np.float32))
    for epoch in range(len(matches.epochs)):
        shift, flux_change = expected.shifts[epoch], expected.flux_changes[epoch]
        now = rest.moved(shift.real, shift.imag, flux_change)
        value, measured.variance[epoch] = _measured(
            scene, reference, epoch, matches, rest, now, expected.free
        )
        measured.value[epoch] = value + np.column_stack([flux_change, shift.real, shift.imag])
    dates = reference.series.dates
    measured, recurring = with_calibration_errors(measured, rest.flux, matches.epochs)
    measured = rescaled(measured, rest.flux * ~rest.saturated[:, None], dates)
    tracks = fit_tracks(measured, dates)
    share = shares_of_bands(measured, rest.flux)
    tracks.variance[:, 2] *= np.average(matches.excess.of_parallax[:, *rest.pixels].T, 1, share)
    # An error of the frame may drift with the calibrators' own motions, or alternate with the scan.
    tracks.variance[...] += recurring[:, None] / np.mean(np.abs(dates.levers) ** 2, axis=0).clip(0.01)
    return Histories(measured, expected.shifts, tracks, variability(measured))


def _measured(
    scene: Scene, reference: Reference, epoch: int, matches: Matches, rest: Sources, now: Sources, free: Array
) -> Measured:
    match = matches.epochs[epoch]
    psf, confined = match.psf(scene.model.psf), scene.data.confined(now)
    is_near = (confined.x == now.x) & (confined.y == now.y)
    now = replace(confined, flux=now.flux * is_near[:, None])
    faintest = _FAINTEST_WING * reference.series.sigma
    change = drawn_change(rest, now, psf, scene.model.psf.wings, reference.image, faintest)
    difference, weight = reference.difference(*reference.read(epoch), match, change)
    weight /= matches.excess.of_epochs

    shape, points = (len(now), len(weight) + 2), is_near & ~now.saturated
    value, variance = np.zeros(shape), np.full(shape, np.inf)
    value[points], variance[points] = measure_epoch(difference, weight, psf, now[points], free[points])
    whole = (value[:, :-2] + now.flux - rest.flux)[points]
    more = artifact_variance(difference, weight, psf, now[points], whole, variance[points, :-2])
    variance[points] += np.column_stack(
        [more, *[more.sum(1) / (rest.flux[points].clip(0).sum(1) ** 2 + 1e-9)] * 2]
    )
    stars = now[now.saturated]
    refitted, errors = fit_wings(difference, weight, scene.model.psf, stars, subtracted=True, move=False)
    is_seen = errors[:, :-2] < stars.flux
    value[now.saturated, :-2] = (refitted.flux - stars.flux) * is_seen
    variance[now.saturated, :-2] = np.where(
        is_seen, errors[:, :-2] ** 2 + (WING_ERROR * stars.flux) ** 2, np.inf
    )
    return Measured(value, variance)
