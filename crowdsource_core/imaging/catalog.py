"""The catalog of a user's images."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.columns import FLUXES, GALAXY_SHAPE, image_columns
from crowdsource_core.catalog.files import table_of
from crowdsource_core.catalog.flags import InfoFlag, nearest_pixels, outcome_flags, place_flags
from crowdsource_core.fit.measure.columns import joint_snr, rescaled
from crowdsource_core.fit.model.shapes import shape_columns
from crowdsource_core.fit.priors.known import Known
from crowdsource_core.fit.regions.binning import Binning

from .apertures import measure_apertures
from .bootstrap import Bootstrap
from .exposures import combined, flux_ratio, scaled
from .field import Field
from .pixels.noise import Noise
from .priors import Priors
from .sequence import AllFits, GroupFit

_FIT_OVER_SUM = 4 / 3  # the variance of a Gaussian's fitted photons, with no sky, over that of their sum
_IN_PIXELS = "dx_joint", "dy_joint", "dx_total", "dy_total"


class Catalog(NamedTuple):
    table: pa.Table
    scales: dict[int, float]
    """For each later exposure of a band, the factor that put its fluxes on the scale of the first."""


def build_catalog(
    whole: Field, fitted: AllFits, priors: Priors | None, apertures: Sequence[float]
) -> Catalog:
    """Fluxes are in nanomaggies, or else in the files' units. Lengths are in pixels of the first image."""
    rows = fitted.kept if priors is None else priors.which
    measured = [_in_file_terms(fit, apertures) for fit in fitted.fits]
    by_image = {
        image: _of_image(_spread(columns, len(fitted.known)), band)
        for fit, columns in zip(fitted.fits, measured, strict=True)
        for band, image in enumerate(fit.group.images)
    }
    bands, units, scales = {}, {}, dict[int, float]()
    for name in dict.fromkeys(whole.names):
        first, *others = (image for image, own in enumerate(whole.names) if own == name)
        own = [by_image[first]]
        while others:  # each takes its scale from those before it, with which the first need share no star
            ratios = {
                image: whole.flux_ratio(first, image, flux_ratio(combined(own), by_image[image]))
                for image in others
            }
            image = next((image for image in others if ratios[image]), None)
            if image is None:
                raise whole.no_common_scale(first, others[0])
            scales[image] = ratios[image] or 1
            own.append(scaled(by_image[image], scales[image]))
            others.remove(image)
        bands[name] = combined(own)
        units[name] = whole.bands[first].unit
    columns = _shared_columns(fitted, measured)
    columns |= {f"{column}_{name}": values for name, each in bands.items() for column, values in each.items()}
    columns["snr_joint"] = joint_snr(
        {key: np.column_stack([each[key] for each in bands.values()]) for key in ("flux", "dflux")}
    )
    columns = {name: values[rows] for name, values in columns.items()} | {"id": np.arange(len(rows))}
    grid = next(fit.group.grid for fit in fitted.fits if 0 in fit.group.images)
    if priors:
        columns["x"], columns["y"] = grid.to_pixels(priors.u, priors.v)
        if grid.plane:
            columns["ra"], columns["dec"] = priors.on_sky or grid.plane.to_icrs(priors.u, priors.v)
        for name in bands:
            columns[f"flags_info_{name}"] |= np.where(
                np.bincount(rows)[rows] > 1, InfoFlag.COINCIDENT, 0
            ).astype(np.int16)
    layout = image_columns(units, has_sky=grid.plane is not None, has_apertures=bool(apertures))
    if not all(fit.group.field.has_ordinary_units for fit in fitted.fits):
        layout = [column._replace(type=column.type.replace("float32", "float64")) for column in layout]
    return Catalog(table_of(columns, layout), scales)


def _in_file_terms(fit: GroupFit, apertures: Sequence[float]) -> Columns:
    """A group's columns in its files' own pixels, and in nanomaggies or else the files' units."""
    group, field, columns = fit.group, fit.group.field, fit.columns
    columns = _with_correlation(columns, group.learnt.noise) | {"flags_info": _flags(columns, group.learnt)}
    columns = _with_own_photons(columns, group.learnt.noise)
    if apertures:
        radii = np.divide(apertures, group.grid.scale * field.binning)
        parts = [measure_apertures(part, group.learnt, radii) for part in fit.parts]
        columns |= {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    x, y = Binning(field.binning).to_pixels(columns["x"], columns["y"])
    columns, to_flux = (
        rescaled(columns, field.binning) | {"x": x, "y": y},
        field.units * [band.to_flux for band in field.bands],
    )
    area = np.column_stack([band.area(x, y) if band.area else np.ones(len(x)) for band in field.bands])
    columns |= {name: (columns[name].T * (to_flux * area).T).T for name in columns.keys() & FLUXES - {"sky"}}
    return columns | {"sky": (columns["sky"] + field.pedestals / field.units) * to_flux}


def _spread(columns: Columns, count: int) -> Columns:
    """A group's columns with a row for every source. Those off its images are blank."""
    spread = {
        name: np.full((count, *values.shape[1:]), np.nan if values.dtype.kind == "f" else 0, values.dtype)
        for name, values in columns.items()
    }
    spread["flags_info"][:] = InfoFlag.OFF_IMAGE | InfoFlag.NO_DATA
    for name, values in columns.items():
        spread[name][columns["row"]] = values
    return spread


def _of_image(columns: Columns, band: int) -> Columns:
    return {name: values[:, band] for name, values in columns.items() if values.ndim > 1}


def _shared_columns(fitted: AllFits, measured: Sequence[Columns]) -> Columns:
    """Those of the group that found each source, or else of the sharpest that measured it."""
    known, columns = fitted.known, dict[str, Array]()
    first = next(fit.group.grid for fit in fitted.fits if 0 in fit.group.images)
    for number, (fit, own) in reversed(list(enumerate(zip(fitted.fits, measured, strict=True)))):
        own = own | {name: own[name] * np.float32(fit.group.grid.scale / first.scale) for name in _IN_PIXELS}
        is_own = np.isin(fitted.finder[own["row"]], (number, -1))
        shared = {name: values for name, values in _spread(own, len(known)).items() if values.ndim == 1}
        columns = columns or shared
        for name, values in shared.items():
            columns[name][own["row"][is_own]] = values[own["row"][is_own]]
    if len(fitted.fits) > 1 or (fitted.finder < 0).any():  # or they are exact already
        on_first: Known = known.mapped(first.to_pixels)
        shapes = shape_columns(on_first.sources)
        columns |= {name: shapes[name] for name in (*GALAXY_SHAPE, "extended")}
        columns |= {"x": on_first.sources.x, "y": on_first.sources.y}
    if first.plane:
        columns["ra"], columns["dec"] = first.plane.to_icrs(known.sources.x, known.sources.y)
        on_sky = shape_columns(known.sources)
        columns |= {"radius_arcsec": on_sky["radius"], "position_angle_north": on_sky["position_angle"]}
    return columns


def _with_correlation(fitted: Columns, noise: Sequence[Noise]) -> Columns:
    """The weights hold only the white noise, which in a smoothed image is a small part of it all."""
    pixel, flux = np.array([(each.pixel_factor, each.flux_factor) for each in noise]).T
    growth = np.fmin(np.sqrt(flux), fitted["dflux_total"] / fitted["dflux"])
    columns = fitted | {
        name: fitted[name] * growth for name in ("dflux", "dfluxlbs", "dspread_model", "dx", "dy")
    }
    columns |= {name: fitted[name] * growth.min(1) for name in ("dx_joint", "dy_joint")}
    return columns | {"rchi2": fitted["rchi2"] / pixel, "rchi2_joint": fitted["rchi2_joint"] / pixel.mean()}


def _with_own_photons(fitted: Columns, noise: Sequence[Noise]) -> Columns:
    """Where photons are few, the weights leave out those of a faint source's own core."""
    photon = np.array([each.shot * (each.spare > 0) for each in noise], np.float32)
    variance = _FIT_OVER_SUM * photon * np.nan_to_num(fitted["flux"]).clip(0)
    least = np.sqrt(variance + np.minimum(fitted["dflux"] ** 2, variance / 4))
    return fitted | {
        name: np.maximum(fitted[name], least) for name in ("dflux", "dflux_total", "dflux_model")
    }


def _flags(fitted: Columns, learnt: Bootstrap) -> Array:
    observation = learnt.observation
    assert observation.saturated is not None
    row, column = nearest_pixels(fitted, observation.shape)
    saturated = observation.saturated[row, column] & (observation.weight[:, row, column] == 0)
    return (outcome_flags(fitted) | place_flags(saturated.T, fitted["nebulous_by_band"])).astype(np.int16)
