"""The names of the bands, which end the names of their columns."""

import re
from collections.abc import Sequence

from crowdsource_core.catalog.columns import image_columns
from crowdsource_core.errors import InputError

from .pixels.layers import Layer


def usual_names(layers: Sequence[Layer], of_surveys: Sequence[str | None]) -> list[str]:
    """Those of their surveys, or those that a cube gives its planes; else b1, b2 and so on."""
    numbered = [f"b{number + 1}" for number in range(len(layers))]
    of_cubes = [layer.hdu.header.get(f"BAND{layer.plane}") if layer.is_of_cube else None for layer in layers]
    stated = [
        str(known or name or number)
        for known, name, number in zip(of_surveys, of_cubes, numbered, strict=True)
    ]
    try:
        return band_names(stated, len(layers))
    except InputError:
        return numbered


def band_names(given: Sequence[str], count: int) -> list[str]:
    """A name for each image. Images of one name are exposures of that band."""
    names = [str(name).strip().lower() for name in (given.split(",") if isinstance(given, str) else given)]
    if len(names) != count:
        raise InputError(f"bands names {len(names)}, but there are {count} images")
    for name in names:
        if not re.fullmatch(r"[a-z0-9_]{1,20}", name):
            raise InputError(f"{name!r} cannot name a band: use up to 20 letters, digits and _")
    columns = [
        column.name for column in image_columns(dict.fromkeys(names, ""), has_sky=True, has_apertures=True)
    ]
    if len(set(columns)) < len(columns):
        raise InputError(f"the bands {','.join(names)} would give two columns one name")
    return names
