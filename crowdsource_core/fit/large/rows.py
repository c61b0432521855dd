"""A large galaxy's row in a subregion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Columns

from ..model.drawing import draw_cores
from ..model.kinds import LARGE_GALAXY
from ..model.large_galaxy import BODY, LargeGalaxy
from ..model.scene import Scene
from ..model.shapes import axis_ratio, major_sigma, point_flux, position_angle
from ..model.sources import Sources
from ..steps.saturation import HOLE_RADIUS
from .foreground import NUCLEUS

_PLACE_ERROR = 0.03  # of its radius: arms pull the centre about
_INDICES = 0.5, -0.6  # Spergel's, of a disc and of a bulge


def with_large_rows(scene: Scene) -> Scene:
    """Give each large galaxy whose centre is here a row, which also takes in any sources at its nucleus.

    The row is drawn as the point that fits the galaxy best, and the given light lends it that much.
    """
    model = scene.model
    if model.given_light is None:
        return scene
    sources, lent = model.sources, np.zeros_like(model.given_light)
    for galaxy in model.large_galaxies:
        row = Sources.at(
            np.array([galaxy.x]), np.array([galaxy.y]), np.ones((1, len(lent))), kind=LARGE_GALAXY
        )
        if not row.inside(*scene.data.box)[0]:
            continue
        at_nucleus = is_nucleus(sources, [galaxy], model.psf.width)
        if (at_nucleus & sources.saturated).any():
            continue  # that row stands for the galaxy
        half, ((top,), (left,)) = model.psf.stamp_size // 2 + 4, row.pixels
        near = np.s_[:, top - half : top + half + 1, left - half : left + half + 1]
        point = draw_cores(row.moved(half - left, half - top), model.psf, lent[near])
        flux = (model.given_light[near] * point).sum((1, 2)) / (point**2).sum((1, 2))
        lent[near] += flux[:, None, None] * point
        flux = flux + point_flux(sources[at_nucleus], model.psf).sum(0)
        sources = sources[~at_nucleus] + replace(row, flux=flux[None])
    return scene.having(replace(model, sources=sources, wings=model.wings - lent, lent_light=lent))


def is_nucleus(sources: Sources, galaxies: Sequence[LargeGalaxy], width: float) -> Array:
    reach = np.where(sources.saturated, max(HOLE_RADIUS, NUCLEUS * width), NUCLEUS * width)
    near = [(sources.x - each.x) ** 2 + (sources.y - each.y) ** 2 < reach**2 for each in galaxies]
    return np.any(near, axis=0)


def with_large_columns(columns: Columns, scene: Scene, sources: Sources) -> Columns:
    """The columns, with each large galaxy's own flux and shape, and `on_galaxy` for what may be its knots."""
    galaxies, count = scene.model.large_galaxies, len(sources)
    columns = columns | {
        "on_galaxy": np.zeros(count, bool),
        "overflows": _outgrows_image(scene, sources)[:, None].repeat(scene.data.bands, 1),
        "bulge_fraction": np.full(sources.flux.shape, np.nan, np.float32),
    }
    if not galaxies:
        return columns
    columns = {name: values.copy() for name, values in columns.items()}
    is_row = (sources.kind == LARGE_GALAXY) | sources.saturated & is_nucleus(
        sources, galaxies, scene.model.psf.width
    )
    for row in np.flatnonzero(is_row).tolist():
        galaxy = galaxies[np.argmin([each.distance(sources.x[row], sources.y[row]) for each in galaxies])]
        is_hidden = np.isnan(columns["flux"][row]) & np.isfinite(galaxy.error)  # by a gap at its centre
        for name, values in (
            ("flux", sources.flux[row]),
            ("dflux", galaxy.error),
            ("dflux_total", galaxy.error),
        ):
            columns[name][row] = np.where(is_hidden, values, columns[name][row])
        describe(columns, row, galaxy)
        for name in ("dx_total", "dy_total"):
            columns[name][row] = np.hypot(columns[name][row], _PLACE_ERROR * galaxy.radius)
    light = np.nan_to_num(columns["flux"]) @ scene.colours[0]
    for galaxy in galaxies:
        # No knot outshines the centre, which may lie in another subregion.
        centre = _central_share(galaxy, scene.model.psf.width) @ (scene.colours[0] @ galaxy.flux)
        is_inside = galaxy.distance(sources.x, sources.y) * galaxy.radius < BODY * galaxy.extent
        columns["on_galaxy"] |= is_inside & (light < centre)
    columns["on_galaxy"] &= ~is_row
    return columns


def _outgrows_image(scene: Scene, sources: Sources) -> Array:
    """Which of the subregion's own galaxies lose light: to its sky, being half as wide, or over its edge."""
    sigma, (rows, columns) = major_sigma(sources), scene.data.box
    room = np.min(
        [
            sources.y - rows.start,
            rows.stop - 1 - sources.y,
            sources.x - columns.start,
            columns.stop - 1 - sources.x,
        ],
        axis=0,
    )
    is_wide = 4 * BODY * sigma > min(span.stop - span.start for span in scene.data.box)
    return is_wide | sources.extended & (room < 1.5 * sigma)


def describe(columns: Columns, row: int, galaxy: LargeGalaxy, bands: list[int] | slice = slice(None)) -> None:
    """Put a galaxy's flux and shape in a row of the columns."""
    flux = columns["flux"][row, bands]
    whole, unseen = galaxy.flux.sum(1), 0 * (flux + galaxy.error)
    nucleus = np.nan_to_num(flux) * columns["saturated"][row, bands].any()  # it was fitted as a star
    columns["flux_model"][row, bands] = np.maximum(whole, nucleus) + unseen
    columns["dflux_model"][row, bands] = np.hypot(galaxy.error, nucleus / 2) + unseen
    columns["bulge_fraction"][row, bands] = galaxy.bulge_flux / (whole + 1e-30) + unseen
    columns["extended"][row], columns["overflows"][row, bands] = True, galaxy.overflows
    columns["p_extended"][row] = 1
    columns["poorly_fitted"][row, bands] |= galaxy.is_irregular
    columns["radius"][row], columns["axis_ratio"][row] = galaxy.radius, axis_ratio(galaxy.shape)[0]
    columns["position_angle"][row] = position_angle(galaxy.shape)[0]
    columns["spergel_index"][row] = np.interp(galaxy.bulge_flux.sum(), [0, whole.sum()], _INDICES)


def _central_share(galaxy: LargeGalaxy, psf_width: float) -> Array:
    """Roughly the share of each component that a PSF at its centre would find."""
    return 1 / (1 + np.exp(2 * galaxy.shapes[:, 0]) / (4 * psf_width**2))
