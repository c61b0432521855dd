"""The fit of one subregion over its epochs, from its cutouts to its columns."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.fit.measure.uncertainty import total_errors
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.regions.blind_fit import stitchable_result
from crowdsource_core.fit.regions.subregion_fit import (
    Cutout,
    FitResult,
    first_scene,
    fitted_scene,
)
from crowdsource_core.fit.steps.significance import scatter_by_band

from .attribution import odds_of_own_change
from .differences import Matches, Reference
from .epoch_photometry import MOVING, VARYING, Histories, measure_histories
from .motion_removal import MotionRemoved, StaticFit, remove_motion, restore_movers
from .search.changes import find_changes
from .search.visits import compare_epochs
from .series import Series

_SEEN = 2  # sigma; an epoch that shows less of a source has no place for it
_LIKELY = 1.0  # odds
_OUTBURST = 3  # total errors of the full depth; nine in ten of the bulge's variables stay below it


def fit_over_epochs(cutout: Cutout, series: Series) -> FitResult:
    """`fit_subregion`, with each source's motion and light curve."""
    none = Sources.none(len(cutout.observation.image)), np.empty((0, 3))
    matches, static_fit = fit_static(cutout, series, *none)
    histories = measure_histories(static_fit, series, matches, np.zeros(len(static_fit.motion), bool))
    columns = _columns(static_fit, histories, series)
    velocity = np.nan_to_num(columns["vx"] + 1j * columns["vy"]) * (columns["shift"] != 0)
    result = stitchable_result(static_fit.scene, cutout, columns, velocity * series.year_of_followers)
    result = replace(result, columns=_with_epochs_values(result.columns, cutout.own_bands))
    if result.model is None:
        return result
    # The model is that of the coadd, in which a mover is a streak.
    data = static_fit.scene.data
    smear = np.where(data.weight[:, *data.box] > 0, cutout.observation.image - data.image[:, *data.box], 0)
    result.model[cutout.own_bands] += smear[:, *cutout.subregion.primary_within()]
    return result


def fit_static(cutout: Cutout, series: Series, given: Sources, motion: Array) -> tuple[Matches, StaticFit]:
    """Match the epochs, find what changes, and fit the full-depth image with that taken out."""

    def search() -> tuple[Matches, MotionRemoved]:
        scene = first_scene(cutout)
        reference = Reference.of(scene, series)
        matches, visits = compare_epochs(reference, scene.model.psf)
        sky = [
            reference.mesh.medians(*band) for band in zip(scene.data.image, scene.data.weight, strict=True)
        ]
        static = reference.image - np.array(list(map(reference.mesh.to_pixels, sky)))
        changes = find_changes(visits, static, given, motion)
        return matches, remove_motion(cutout.observation, scene, series, visits, changes)

    matches, removed = search()  # its images are freed before the fit makes its own
    scene = fitted_scene(replace(cutout, observation=removed.cutout))
    return matches, restore_movers(scene, removed)


def _columns(static_fit: StaticFit, histories: Histories, series: Series) -> Columns:
    tracks, scatter, (value, variance) = histories.tracks, histories.variability, histories.measured
    with np.errstate(divide="ignore", invalid="ignore"):
        rchi2 = np.where(
            tracks.freedom > 0, (tracks.residual**2 / variance[..., -2:]).sum((0, 2)) / tracks.freedom, np.nan
        )
        # Beyond chance, scatter about the track is a sign of errors that were not counted.
        excess = np.fmax(rchi2 / (1 + 2 * np.sqrt(2 / tracks.freedom)), 1)
        rchi2_curve = np.where(scatter.freedom > 0, scatter.chi2 / scatter.freedom, np.nan)
    scene, flux = static_fit.scene, static_fit.scene.model.sources.flux
    total = total_errors(scene, scatter_by_band(scene))
    # A slow source shows only its flux times its speed, so the error of the one is that of the other.
    unsure = np.nan_to_num(np.fmin.reduce(total["dflux_total"] / flux.clip(1e-9), axis=1)).clip(0, 1)
    unsure /= 1 + (series.dates.spread(tracks.motion) / scene.model.psf.width) ** 4
    # A flare to one side of a galaxy seems to move it.
    unsure[scene.model.sources.extended & (scatter.sigmas > VARYING)] = 1
    errors = tracks.variance * excess[:, None] + (tracks.motion * unsure[:, None]) ** 2
    is_own = (
        odds_of_own_change(
            histories,
            scene.model.sources,
            np.fmax(total["dx_total"], total["dy_total"]),
            scene.data.usable_pixels,
        )
        > _LIKELY
    )

    unknown = np.where(tracks.freedom >= -1, 0, np.nan)  # it takes two epochs
    seen = np.isfinite(variance[..., :-2])
    shown = ((value[..., :-2] + flux).clip(0) ** 2 / variance[..., :-2]).sum(2)
    is_placed = np.isfinite(variance[..., -2:]) & (shown > _SEEN**2)[..., None]
    # Beside its neighbours a transient may prove to be their change.
    peak = shown.max(0)
    is_transient = static_fit.is_transient & ((peak > VARYING**2) | (scatter.sigmas > VARYING))
    # A smaller outburst is more likely the change of a source that the crowd hides.
    highest = np.where(seen, value[..., :-2] + flux - np.sqrt(variance[..., :-2]), 0).max(0)
    outshines_crowd = (highest > _OUTBURST * total["dflux_total"]).any(1)
    columns = {
        "curve": np.where(seen, value[..., :-2], np.nan).transpose(1, 2, 0),
        "dcurve": np.where(seen, np.sqrt(variance[..., :-2]), np.nan).transpose(1, 2, 0),
        "places": np.where(is_placed, value[..., -2:], np.nan).transpose(1, 2, 0),
        "dplaces": np.where(is_placed, np.sqrt(variance[..., -2:]), np.nan).transpose(1, 2, 0),
        "rchi2_curve": rchi2_curve,
        "rchi2_motion": rchi2,
        "variable": (scatter.sigmas > VARYING) & is_own | is_transient,
        "transient": is_transient & outshines_crowd,
        "is_false": (np.arange(len(is_transient)) >= static_fit.found) & ~static_fit.is_fast & ~is_transient,
        "shift": tracks.shift * (static_fit.is_fast | (tracks.evidence / excess > MOVING)),
        "flux_change": scatter.mean * static_fit.is_fast[:, None],
        "is_unmeasured": static_fit.is_fast[:, None]
        & ~seen.any(0),  # only the epochs give a fast mover's flux
    }
    for name, motion, error in zip(("vx", "vy", "parallax"), tracks.motion.T, np.sqrt(errors.T), strict=True):
        columns |= {name: motion + unknown, f"d{name}": error + unknown}
    return columns


def _with_epochs_values(columns: Columns, bands: list[int]) -> Columns:
    """The epochs know a mover's place, and a fast one's flux in their `bands`, better than the static fit."""
    columns = {name: values[~columns["is_false"]] for name, values in columns.items() if name != "is_false"}
    shift, flux_change = columns.pop("shift"), np.zeros(columns["flux"].shape)
    flux_change[:, bands] = np.nan_to_num(columns.pop("flux_change"))
    flux_change[:, bands] += np.where(columns.pop("is_unmeasured"), np.nan, 0)
    columns["curve"] += columns["flux"][:, bands, None]
    columns["places"] -= np.column_stack([shift.real, shift.imag])[..., None]
    for name, change in (
        ("x", shift.real),
        ("y", shift.imag),
        ("flux", flux_change),
        ("flux_model", flux_change),
    ):
        columns[name] = (columns[name] + change).astype(columns[name].dtype)
    return columns
