"""The fluxes of known sources in a scene that has been fitted blindly, and the sources that only it shows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Columns

from ..measure.columns import columns_of
from ..model.kinds import LARGE_GALAXY, POINT
from ..model.scene import Scene
from ..model.shapes import major_sigma
from ..model.sources import Sources
from ..steps.bright_sources import refit_bright_sources
from ..steps.significance import scatter_at, scatter_by_band
from ..steps.sky import estimate_sky
from ..steps.wings import draw_wings
from .identification import counterparts, heirs_of, is_explained
from .known import Known
from .selection import attribution_variance, estimate, product, select, solve
from .templates import Templates
from .undrawn import undrawn_columns

_UNRESOLVED = 0.12  # PSF sigmas: a smaller galaxy loses under 1% as a point
_COST_OF_FLUX = 4  # χ², for a flux that might have had any of about e² values
_LEAST_COST = 2
_COST_OF_PLACE = 16  # χ²; a free place saves so much by chance for one source in 3,000
_LEAST_SHARE = 0.3  # of the flux that the blind fit gave a source, for it to stay beside the known ones


class PriorFit(NamedTuple):
    scene: Scene
    """With the sources that the image shows."""
    columns: Columns
    """A row for each known source, and then for each new one."""
    new: Known


class _Choice(NamedTuple):
    sources: Sources
    """The known ones, and then the blind ones that are still needed."""
    drawn: Array
    cost: Array
    new: Array
    """The rows of those that no other image has shown."""
    cloud: Array
    """For each known source, the fluxes of any light about it that is too wide to be its own."""


def fit_priors(scene: Scene, known: Known) -> PriorFit:
    """Measure known sources, which lie on the canvas. A blind source stays only if they cannot explain it."""
    found, width = scene.model.sources, scene.model.psf.width
    is_fixed = found.saturated | (found.kind == LARGE_GALAXY)  # these have had fits of their own
    fixed, blind = found[is_fixed], found[~is_fixed]
    heirs = heirs_of(fixed, known, width)
    free = np.delete(np.arange(len(known)), heirs[heirs >= 0])
    scatter = scatter_by_band(scene)[:-1]
    sources, drawn, cost, new, cloud = _chosen(scene, known[free], blind, scatter)
    scene, columns = _measured(scene, fixed, sources, drawn, cost, scatter)
    own = slice(len(fixed), len(fixed) + len(free))
    columns["dflux_model"][own] = np.hypot(columns["dflux_model"][own], cloud)

    new = np.append(np.flatnonzero(heirs < 0), len(fixed) + new)
    order = np.empty(len(known), np.intp)
    order[free], order[heirs[heirs >= 0]] = len(fixed) + np.arange(len(free)), np.flatnonzero(heirs >= 0)
    everything = Known.of_scene(scene.having(fixed + sources))
    return PriorFit(scene, {name: a[np.append(order, new)] for name, a in columns.items()}, everything[new])


def measure_beside(scene: Scene, known: Known) -> Columns:
    """The columns of sources that a finished scene does not draw, and that are too faint to change it."""
    drawn = scene.model.sources[~scene.model.sources.saturated]
    sources = _as_models(scene, known)
    templates = Templates.of(scene, sources + drawn)
    overlaps = templates.overlaps(np.arange(len(sources) + len(drawn)) >= len(sources))
    gradient = templates.gradient(scene.filtered_residual)
    found, rows = estimate(templates, overlaps, 0 * gradient, gradient), np.arange(len(sources))
    return undrawn_columns(scene, templates, found, rows, scatter_by_band(scene)[:-1])


def _as_models(scene: Scene, known: Known) -> Sources:
    """Known sources with no flux yet in the scene's bands."""
    given = known.sources
    is_resolved = major_sigma(given) > _UNRESOLVED * scene.model.psf.width
    points = Sources.at(given.x, given.y, np.zeros((len(given), scene.data.bands)))
    shaped = points.shaped(np.where(is_resolved, given.kind, POINT), given.shape * is_resolved[:, None])
    return scene.data.confined(shaped)


def _chosen(scene: Scene, known: Known, blind: Sources, scatter: Array) -> _Choice:
    """Draw the known sources that the image shows, and then the blind ones that those leave unexplained."""
    count, width = len(known), scene.model.psf.width
    sources, is_blind = _as_models(scene, known) + blind, np.arange(count + len(blind)) >= count
    templates = Templates.of(scene, sources)
    gradient = templates.gradient(scene.filtered_residual)
    gradient += product(templates, templates.overlaps(is_blind), sources.flux.T)
    noise = np.hstack(
        [scatter_at(scene, scatter, sources[~is_blind], 1), scatter_at(scene, scatter, blind)]
    ).clip(1)
    cost = np.append(_costs(known, len(blind)), np.full(len(blind), np.inf)) + 2 * (scene.data.bands - 1)
    least = np.where(is_blind, _LEAST_SHARE * sources.flux.sum(1), -np.inf)
    drawn, flux = select(templates, gradient, np.zeros(len(sources), bool), cost, least, noise)

    owner = counterparts(blind, known, width)
    may_stay = ~is_explained(
        blind, replace(sources, flux=flux.T)[drawn], known.is_distinct[drawn[:count]], owner >= 0, width
    )
    cost[count:][may_stay] = _COST_OF_PLACE + 2 * (scene.data.bands - 1)
    drawn, flux = select(templates, gradient, drawn, cost, least, noise)

    # A source that has moved, or that shows more of itself here, takes the place and shape that fit.
    # What is too wide to be that source is a cloud around it, and is drawn but gets no row.
    sources, matched = replace(sources, flux=flux.T.copy()), np.flatnonzero(drawn[count:] & (owner >= 0))
    better = matched[major_sigma(blind[matched]) <= known.largest[owner[matched]]]
    own = sources[count + better]
    sources = sources.with_rows(owner[better], own.moved(0, 0, sources.flux[owner[better]]))
    drawn[owner[better]], drawn[count + better] = True, False
    kept, wider, cloud = ~is_blind | drawn, np.setdiff1d(matched, better), np.zeros((count, scene.data.bands))
    cloud[owner[wider]] = sources.flux[count + wider]
    new = np.flatnonzero(np.append(np.zeros(count), owner < 0)[kept])
    return _Choice(sources[kept], drawn[kept], cost[kept], new, cloud)


def _costs(known: Known, detected: int) -> Array:
    """The χ² that each source must save to be drawn. Its odds of showing fall as its rank in brightness."""
    brightness = known.sources.flux[:, 0]
    rank = len(known) - np.searchsorted(np.sort(brightness), brightness)
    return np.maximum(_COST_OF_FLUX + 2 * np.log((rank / (detected + 1) - 1).clip(1e-3)), _LEAST_COST)


def _measured(
    scene: Scene, fixed: Sources, sources: Sources, drawn: Array, cost: Array, scatter: Array
) -> tuple[Scene, Columns]:
    """Fit the drawn sources again with their wings and the sky. The columns are of the fixed and then all."""
    templates, flux = Templates.of(scene, sources), sources.flux.T
    overlaps = templates.overlaps(drawn)

    def with_fluxes(scene: Scene, flux: Array) -> Scene:
        return scene.having(fixed + replace(sources, flux=flux.T.copy())[drawn])

    scene = with_fluxes(scene, flux).after(draw_wings, estimate_sky)
    gradient = templates.gradient(scene.filtered_residual)
    step = solve(templates, overlaps, drawn, gradient)
    found = estimate(templates, overlaps, flux + step, gradient - product(templates, overlaps, step))
    noise = scatter_at(scene, scatter, sources, 1)
    variance = (noise**2 / (found.weight + 1e-100)).T[drawn]
    scene = with_fluxes(scene, flux + step)
    scene.model.sources.variance[len(fixed) :, :-2] = variance * sources.extended[drawn, None]
    scene = scene.after(refit_bright_sources)

    shown = columns_of(scene, np.arange(len(scene.model.sources)), move=False)
    doubt = attribution_variance(found, drawn, cost, noise).T[drawn]
    for name in ("dflux_total", "dflux_model"):
        least = np.sqrt(variance) * ((name == "dflux_model") | ~sources.extended[drawn, None])
        shown[name][len(fixed) :] = np.hypot(np.maximum(shown[name][len(fixed) :], least), np.sqrt(doubt))
    growth = np.fmin.reduce(shown["dflux_total"] / shown["dflux"], axis=1)
    shown |= {f"d{axis}_total": shown[f"d{axis}_joint"] * growth for axis in "xy"}
    shown["is_drawn"] = np.ones(len(growth), bool)
    rest = undrawn_columns(scene, templates, found, np.flatnonzero(~drawn), scatter)
    order = np.argsort(np.argsort(np.append(np.zeros(len(fixed), bool), ~drawn), kind="stable"))
    columns = {name: np.concatenate([shown[name], rest[name]])[order] for name in shown}
    return scene, columns
