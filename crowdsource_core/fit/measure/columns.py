"""Every column that a finished scene gives."""

import numpy as np

from crowdsource_core.arrays import Array, Columns, Image

from ..large.rows import with_large_columns
from ..model.defects import touches_defect
from ..model.scene import Scene
from ..model.shapes import shape_columns
from ..model.sources import Sources
from ..steps.significance import scatter_by_band
from .extent import measure_extent, with_cloud_errors
from .quality import is_poorly_fitted
from .statistics import measure
from .uncertainty import total_errors

_LENGTHS = "dx", "dy", "dx_joint", "dy_joint", "dx_total", "dy_total", "xiso", "yiso", "fwhm", "radius"


def columns_of(scene: Scene, rows: Array, *, move: bool) -> Columns:
    """The catalog's columns, but for x and y, of some sources. Positions that cannot `move` get no error."""
    sources, scatter = scene.model.sources[rows], scatter_by_band(scene)
    columns = measure(scene, sources) | {
        name: a[rows] for name, a in total_errors(scene, scatter, move=move).items()
    }
    # A large saturated core can leave a stamp with no weight, and the wings still give a flux.
    unseen = np.isnan(columns["dflux"]) & sources.saturated[:, None]
    columns["dflux"][unseen] = columns["dflux_total"][unseen]
    for name in ("dflux_total", "dflux_model"):
        columns[name] = np.maximum(columns[name], columns["dflux"])
    extent = measure_extent(scene, sources, columns)
    columns["dflux_model"] = np.hypot(columns["dflux_model"], extent.missed, dtype=np.float32)
    columns["p_extended"] = extent.chance
    unmeasured = np.isnan(columns["dflux_total"])
    columns["flux_model"] = sources.flux.astype(np.float32)
    for name in ("flux", "flux_model", "dflux_model"):
        columns[name][unmeasured] = np.nan
    return place_columns(scene, sources, columns, scatter[:-1])


def place_columns(scene: Scene, sources: Sources, measured: Columns, scatter: Image) -> Columns:
    """The fluxes and statistics of some sources, with their shapes and what their flags need."""
    defective = touches_defect(scene.data.defects, sources, scene.model.psf, measured)
    columns = {
        "snr_joint": joint_snr(measured),
        "passno": sources.passno,
        "nebulous": (nebulous := scene.noise.is_nebulous(sources)),
        "nebulous_by_band": nebulous[:, None].repeat(scene.data.bands, 1),  # groups of bands differ in it
        "defective": defective & ~sources.saturated[:, None],
        "saturated": sources.saturated[:, None] & (sources.values_in(scene.data.weight) == 0).T,
        "poorly_fitted": is_poorly_fitted(scene, sources, scatter),
    }
    columns |= measured | shape_columns(sources)
    if scene.settings.adaptive:
        columns = with_cloud_errors(columns, sources, scene.model.psf.width)
    return with_large_columns(columns, scene, sources)


def joint_snr(columns: Columns) -> Array:
    snr = columns["flux"].clip(0) / columns["dflux"].astype(float)
    return np.sqrt(np.nansum(snr**2, axis=1), dtype=np.float32)


def rescaled(columns: Columns, binning: int) -> Columns:
    """The columns, but for x and y, of a fit on binned pixels, on the pixels that those sum."""
    lengths = {name: columns[name] * np.float32(binning) for name in _LENGTHS}
    return columns | lengths | {"sky": columns["sky"] / np.float32(binning**2)}
