"""The catalog of a user's images."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.columns import BAND_COLUMNS, image_columns
from crowdsource_core.catalog.files import flat_columns, table_of
from crowdsource_core.catalog.flags import nearest_pixels, outcome_flags, place_flags
from crowdsource_core.errors import InputError

from .bootstrap import Bootstrap
from .field import Field
from .pixels.layers import Layer
from .pixels.noise import Noise
from .wise import WiseBand

_LENGTHS = ("dx", "dy", "dx_joint", "dy_joint", "dx_total", "dy_total", "xiso", "yiso", "fwhm", "radius")
_FLUXES = [column.name for column in BAND_COLUMNS if column.unit.startswith("nmgy")]


def usual_names(layers: Sequence[Layer], wise: Sequence[WiseBand | None]) -> list[str]:
    """The bands' names: those of WISE, or those that a cube gives its planes; else b1, b2 and so on."""
    numbered = [f"b{number + 1}" for number in range(len(layers))]
    of_cubes = [layer.hdu.header.get(f"BAND{layer.plane}") if layer.is_of_cube else None for layer in layers]
    stated = [
        known.name if known else str(name or number)
        for known, name, number in zip(wise, of_cubes, numbered, strict=True)
    ]
    try:
        return band_names(stated, len(layers))
    except InputError:
        return numbered


def band_names(given: Sequence[str], count: int) -> list[str]:
    names = [name.strip().lower() for name in (given.split(",") if isinstance(given, str) else given)]
    if len(names) != count:
        raise InputError(f"bands names {len(names)}, but there are {count} images")
    for name in names:
        if not re.fullmatch(r"[a-z0-9_]{1,20}", name):
            raise InputError(f"{name!r} cannot name a band: use up to 20 letters, digits and _")
    columns = [column.name for column in image_columns(dict.fromkeys(names, ""), has_sky=True)]
    if len(set(names)) < count or len(set(columns)) < len(columns):
        raise InputError(f"the bands {','.join(names)} would give two columns one name")
    return names


def build_catalog(field: Field, learnt: Bootstrap, fitted: Columns) -> pa.Table:
    """The fit's columns in the files' own pixels, and in nanomaggies or else the files' units."""
    columns = _with_correlation(fitted, learnt.noise) | {"flags_info": _flags(fitted, learnt)}
    to_flux = field.units * [band.to_flux for band in field.bands]
    columns |= {name: columns[name] * field.binning for name in _LENGTHS}
    columns |= {axis: (columns[axis] + 0.5) * field.binning - 0.5 for axis in "xy"}
    x, y = columns["x"], columns["y"]
    area = np.column_stack([band.area(x, y) if band.area else np.ones(len(x)) for band in field.bands])
    columns |= {name: columns[name] * to_flux * area for name in _FLUXES if name != "sky"}
    columns["sky"] = (columns["sky"] / field.binning**2 + field.pedestals / field.units) * to_flux
    on_image = (columns["y"] < field.shape[0] - 0.5) & (
        columns["x"] < field.shape[1] - 0.5
    )  # binning pads it
    columns = {name: values[on_image] for name, values in columns.items()} | {"id": np.arange(on_image.sum())}
    if field.astrometry:
        columns["ra"], columns["dec"] = field.astrometry.to_icrs(columns["x"], columns["y"])
    units = (band.unit for band in field.bands)
    layout = image_columns(dict(zip(field.names, units, strict=True)), has_sky=field.astrometry is not None)
    if not field.has_ordinary_units:
        layout = [column._replace(type=column.type.replace("float32", "float64")) for column in layout]
    return table_of(flat_columns(columns, field.names), layout)


def _with_correlation(fitted: Columns, noise: Sequence[Noise]) -> Columns:
    """The weights hold only the white noise, which in a smoothed image is a small part of it all."""
    pixel, flux = np.array([(each.pixel_factor, each.flux_factor) for each in noise]).T
    growth = np.fmin(np.sqrt(flux), fitted["dflux_total"] / fitted["dflux"])
    columns = fitted | {
        name: fitted[name] * growth for name in ("dflux", "dfluxlbs", "dspread_model", "dx", "dy")
    }
    columns |= {name: fitted[name] * growth.min(1) for name in ("dx_joint", "dy_joint")}
    columns |= {"rchi2": fitted["rchi2"] / pixel, "rchi2_joint": fitted["rchi2_joint"] / pixel.mean()}
    return columns | {
        "snr_joint": np.sqrt(np.nansum((fitted["flux"].clip(0) / columns["dflux"]) ** 2, axis=1))
    }


def _flags(fitted: Columns, learnt: Bootstrap) -> Array:
    observation = learnt.observation
    assert observation.saturated is not None
    row, column = nearest_pixels(fitted, observation.shape)
    saturated = observation.saturated[row, column] & (observation.weight[:, row, column] == 0)
    return outcome_flags(fitted) | place_flags(saturated.T, fitted["nebulous"])
