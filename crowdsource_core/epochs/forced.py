"""Light curves at given positions in one subregion."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.fit.kernels.convolution import correlate
from crowdsource_core.fit.loop import refit_fluxes
from crowdsource_core.fit.measure.columns import columns_of
from crowdsource_core.fit.measure.statistics import measure
from crowdsource_core.fit.model.data import BORDER
from crowdsource_core.fit.model.defects import touches_defect
from crowdsource_core.fit.model.scene import Scene
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.regions.forced_fit import claimed
from crowdsource_core.fit.regions.subregion_fit import Cutout, to_canvas
from crowdsource_core.fit.steps.saturation import HOLE_RADIUS

from .differences import Match, Reference
from .epoch_photometry import Histories, measure_histories
from .motion_removal import SMEARED, StaticFit, nearest
from .series import Series
from .subregion import fit_static

_CLAIMED = 1.5  # pixels


def force_over_epochs(cutout: Cutout, series: Series, targets: Sources, motion: Array) -> Columns:
    """Measure the targets in the primary part. `row` says which; the other columns are (targets, epochs, …).

    A target keeps to its `motion`. One that has none moves with the source that it stands for.
    """
    subregion = cutout.subregion
    rows = np.flatnonzero(targets.inside(*subregion.box, BORDER + 0.5))
    own = np.flatnonzero(targets[rows].inside(*subregion.primary))
    targets, motion = to_canvas(targets[rows], subregion), motion[rows]
    smeared = series.dates.spread(motion) > SMEARED
    matches, static_fit = fit_static(cutout, series, targets[smeared], motion[smeared])
    static_fit = _with_targets(static_fit, static_fit.scene.data.confined(targets), motion)
    held = np.isin(np.arange(len(static_fit.motion)), np.flatnonzero(motion.any(1)))
    histories = measure_histories(static_fit, series, matches, held)

    reference, static = Reference.of(static_fit.scene, series), columns_of(static_fit.scene, own, move=False)
    epochs = [
        _epoch_columns(static_fit.scene, reference, epoch, match, histories, own, static)
        for epoch, match in enumerate(matches.epochs)
    ]
    return {name: np.stack([each[name] for each in epochs], 1) for name in epochs[0]} | {"row": rows[own]}


def _with_targets(static_fit: StaticFit, targets: Sources, motion: Array) -> StaticFit:
    """The targets come first, in place of the sources that they stand for."""
    found = static_fit.scene.model.sources
    targets, others = claimed(targets, found[~found.saturated], static_fit.scene.snr[~found.saturated])
    stars = found[found.saturated]
    heirs = nearest(stars, targets, HOLE_RADIUS)
    rows = heirs[heirs >= 0]
    targets = targets.with_rows(rows, replace(stars[heirs >= 0], x=targets.x[rows], y=targets.y[rows]))
    sources = targets + others + stars[heirs < 0]

    was = nearest(sources, found, _CLAIMED)
    moves, is_fast, is_transient = (
        np.concatenate([each, np.zeros((1, *each.shape[1:]), each.dtype)])[was]
        for each in (static_fit.motion, static_fit.is_fast, static_fit.is_transient)
    )
    moves[np.flatnonzero(motion.any(1))] = motion[motion.any(1)]
    return StaticFit(
        refit_fluxes(static_fit.scene.having(sources)), moves, is_fast, is_transient, len(sources)
    )


def _epoch_columns(
    scene: Scene,
    reference: Reference,
    epoch: int,
    match: Match,
    histories: Histories,
    rows: Array,
    static: Columns,
) -> Columns:
    """The full-depth columns, with the epoch's own statistics and fluxes."""
    change, variance = (each[epoch, :, :-2] for each in histories.measured)
    shift, is_seen = histories.shifts[epoch], np.isfinite(variance[rows])
    is_clear = (change**2 > 4 * variance) | np.isin(np.arange(len(change)), rows)[:, None]
    sources = scene.data.confined(scene.model.sources.moved(shift.real, shift.imag, change * is_clear))
    now = _epoch_scene(scene, reference, epoch, match, sources)

    columns = static | measure(now, sources[rows])
    own_variance = np.where(is_seen, variance[rows], np.nan)
    for name, error in (("flux", "dflux_total"), ("flux_model", "dflux_model")):
        shared = (static[error] ** 2 - static["dflux"] ** 2).clip(0)  # confusion and the PSF's scale
        columns[name] = np.where(is_seen, static[name] + change[rows], np.nan)
        columns[error] = np.fmax(np.sqrt(own_variance + shared), np.where(is_seen, columns["dflux"], np.nan))
    columns["dflux"] = np.where(np.isnan(columns["dflux"]), columns["dflux_total"], columns["dflux"])
    snr = columns["flux"].clip(0) / columns["dflux"]
    defective = touches_defect(now.data.defects, sources[rows], now.model.psf, columns)
    return columns | {
        "dflux_epoch": np.sqrt(own_variance),
        "snr_joint": np.sqrt(np.nansum(snr**2, axis=1)),
        "defective": defective & ~sources.saturated[rows, None],
        "shift": shift[rows],
    }


def _epoch_scene(scene: Scene, reference: Reference, epoch: int, match: Match, sources: Sources) -> Scene:
    image, invvar = reference.read(epoch)
    defects = np.zeros(image.shape, bool)
    defects[*match.defects] = True
    weight = reference.difference(image, invvar, match)[1]
    sky = correlate(scene.model.sky, match.taps) + reference.sky(match)
    return Scene(
        scene.settings,
        replace(scene.data, image=image, weight=weight, defects=defects),
        replace(scene.model, sources=sources, psf=match.psf(scene.model.psf), sky=sky),
        scene.noise,
    )
