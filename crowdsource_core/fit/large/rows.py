"""A large galaxy within a subregion: the light that it is given, and its row."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Columns

from ..model.drawing import draw_cores
from ..model.kinds import LARGE_GALAXY
from ..model.scene import Scene
from ..model.sources import Sources
from ..steps.pruning import KNOT
from .profile import INDICES

_NUCLEUS = 2  # PSF sigmas
_PLACE_ERROR = 0.03  # of its radius: arms pull the centre about


def with_large_rows(scene: Scene) -> Scene:
    """Give each large galaxy whose centre is here a row, which also takes in any sources at its nucleus.

    The row is drawn as the point that fits the galaxy best, and the given light is less by as much.
    """
    model, galaxies = scene.model, list(scene.model.large_galaxies)
    if model.given_light is None:
        return scene
    sources, given = model.sources, model.given_light.copy()
    for number, galaxy in enumerate(galaxies):
        row = Sources.at(
            np.array([galaxy.x]), np.array([galaxy.y]), np.ones((1, len(given))), kind=LARGE_GALAXY
        )
        if not row.inside(*scene.data.box)[0]:
            continue
        is_nucleus = np.hypot(sources.x - galaxy.x, sources.y - galaxy.y) < _NUCLEUS * model.psf.width
        nucleus, point = sources[is_nucleus], draw_cores(row, model.psf, given)
        given += draw_cores(nucleus, model.psf, given)
        flux = np.einsum("byx,byx->b", given, point) / np.einsum("byx,byx->b", point, point)
        given -= flux[:, None, None] * point
        sources = sources[~is_nucleus] + replace(row, flux=flux[None].astype(float))
        galaxies[number] = replace(galaxy, flux=galaxy.flux + nucleus.flux.sum(0))
    wings = model.wings + (given - model.given_light)
    return scene.having(
        replace(model, sources=sources, wings=wings, given_light=given, large_galaxies=tuple(galaxies))
    )


def with_large_columns(columns: Columns, scene: Scene, sources: Sources) -> Columns:
    """The columns, with each large galaxy's own flux and shape, and `on_galaxy` for what may be its knots."""
    galaxies, given = scene.model.large_galaxies, scene.model.given_light
    if given is None:
        return columns | {"on_galaxy": np.zeros(len(sources), bool)}
    columns = {name: values.copy() for name, values in columns.items()}
    for row in np.flatnonzero(sources.kind == LARGE_GALAXY):
        galaxy = galaxies[np.argmin([each.distance(sources.x[row], sources.y[row]) for each in galaxies])]
        is_seen = np.isfinite(columns["flux_model"][row])
        columns["flux_model"][row] = np.where(is_seen, galaxy.flux, np.nan)
        columns["dflux_model"][row] = np.where(is_seen, galaxy.error, np.nan)
        columns["extended"][row], columns["radius"][row] = True, galaxy.radius
        columns["axis_ratio"][row] = galaxy.axis_ratio
        columns["position_angle"][row] = (np.angle(galaxy.ellipticity, deg=True) / 2 + 90) % 180
        columns["spergel_index"][row] = np.interp(galaxy.bulge_fraction.mean(), [0, 1], INDICES) - 1
        for name in ("dx_total", "dy_total"):
            columns[name][row] = np.hypot(columns[name][row], _PLACE_ERROR * galaxy.radius)
    peak = np.nan_to_num(sources.flux * scene.model.psf.centre.max((1, 2))) @ scene.colours[0]
    is_faint: Array = peak < KNOT * scene.colours[0] @ sources.values_in(given)
    return columns | {"on_galaxy": is_faint & (sources.kind != LARGE_GALAXY)}
