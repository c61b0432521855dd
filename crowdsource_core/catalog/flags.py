"""The two flag columns. These tables define the files, the docs and the decoding."""

import operator
from enum import IntFlag
from typing import Any, NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Columns

from .bands import mask_bits

_LEAST_COVERAGE = 0.5


class _Bits(IntFlag):
    @classmethod
    def _missing_(cls, value: Any) -> Any:
        return super()._missing_(operator.index(value))  # a catalog's values are NumPy integers


class UnwiseFlag(_Bits):
    """The bits of `flags_unwise`: artifacts that the coadd's mask predicts."""

    BRIGHT_STAR = 1 << 0
    PSF_SPIKE = 1 << 1
    GHOST = 1 << 2
    FIRST_LATENT = 1 << 3
    SECOND_LATENT = 1 << 4
    HALO = 1 << 5
    SATURATION = 1 << 6
    GEOMETRIC_SPIKE = 1 << 7


class InfoFlag(_Bits):
    """The bits of `flags_info`: what the fit knew about the place."""

    BRIGHT_OFF_EDGE = 1 << 0
    RESOLVED_GALAXY = 1 << 1
    BIG_OBJECT = 1 << 2
    BRIGHT_STAR_CENTRE = 1 << 3
    SATURATED = 1 << 4
    NEBULOSITY = 1 << 5
    NO_DEBLEND = 1 << 6
    SHARP_ONLY = 1 << 7
    COSMIC_RAY = 1 << 8
    NO_DATA = 1 << 9
    LOW_COVERAGE = 1 << 10
    OFF_IMAGE = 1 << 11
    COINCIDENT = 1 << 12
    POOR_FIT = 1 << 13
    OVERFLOWS = 1 << 14


UNCLEAN = ~(InfoFlag.BIG_OBJECT | InfoFlag.NEBULOSITY | InfoFlag.SHARP_ONLY)
"""Those that keep a row out of the clean sample. The errors allow for the other three."""
PLACE_FLAGS = InfoFlag(0xFF)
"""Those that a place gives to any row on it. They are also the bits that the published catalog has."""


class FlagRule(NamedTuple):
    flag: IntFlag
    meaning: str


FLAG_RULES = {
    "flags_unwise": (
        FlagRule(UnwiseFlag.BRIGHT_STAR, "core and wings of a bright star"),
        FlagRule(UnwiseFlag.PSF_SPIKE, "diffraction spike, from the PSF"),
        FlagRule(UnwiseFlag.GHOST, "optical ghost"),
        FlagRule(UnwiseFlag.FIRST_LATENT, "first latent"),
        FlagRule(UnwiseFlag.SECOND_LATENT, "second latent"),
        FlagRule(UnwiseFlag.HALO, "circular halo"),
        FlagRule(UnwiseFlag.SATURATION, "saturation, from the mask"),
        FlagRule(UnwiseFlag.GEOMETRIC_SPIKE, "diffraction spike, from geometry"),
    ),
    "flags_info": (
        FlagRule(InfoFlag.BRIGHT_OFF_EDGE, "bright star off the edge of the tile"),
        FlagRule(
            InfoFlag.RESOLVED_GALAXY,
            "resolved galaxy in HyperLeda; or a possible knot of a large galaxy",
        ),
        FlagRule(InfoFlag.BIG_OBJECT, "LMC, SMC or M31"),
        FlagRule(InfoFlag.BRIGHT_STAR_CENTRE, "may be the centre of a bright star"),
        FlagRule(InfoFlag.SATURATED, "saturated, so given no weight"),
        FlagRule(InfoFlag.NEBULOSITY, "nebulosity, found in the image"),
        FlagRule(InfoFlag.NO_DEBLEND, "no deblending here"),
        FlagRule(InfoFlag.SHARP_ONLY, "only sharp peaks accepted here; also set by nebulosity"),
        FlagRule(
            InfoFlag.COSMIC_RAY, "a cosmic ray, hot or cold pixel under the core; or too sharp for a star"
        ),
        FlagRule(InfoFlag.NO_DATA, "no flux could be measured in this band: it is NaN"),
        FlagRule(InfoFlag.LOW_COVERAGE, "under half of the PSF lies on pixels with weight"),
        FlagRule(InfoFlag.OFF_IMAGE, "a forced position that is not on the image"),
        FlagRule(
            InfoFlag.COINCIDENT, "a forced position within half a pixel of another; each has their whole flux"
        ),
        FlagRule(
            InfoFlag.POOR_FIT,
            "its model leaves far more than the errors explain; or it is part of a ridge, or irregular",
        ),
        FlagRule(
            InfoFlag.OVERFLOWS,
            "a galaxy that fills or overflows the image or its subregion, so its flux is a guess",
        ),
    ),
}


def masked_as(flag: IntFlag, band: str, mask: Array) -> Array:
    """Where the coadd's mask sets a flag."""
    return mask & mask_bits(band, flag.name) != 0


def flag_columns(band: str, mask: Array, saturated: Array, nebulous: Array) -> dict[str, Array]:
    """Both columns in one band, from the three images' values at each source."""
    columns = {
        name: sum(masked_as(rule.flag, band, mask) * rule.flag.value for rule in rules)
        for name, rules in FLAG_RULES.items()
    }
    columns["flags_info"] |= place_flags(saturated, nebulous)
    return {name: np.asarray(values, np.int16) for name, values in columns.items()}


def nearest_pixels(
    columns: Columns, shape: tuple[int, ...], origin: tuple[int, int] = (0, 0)
) -> tuple[Array, Array]:
    """The row and column at which each source's flags are read, in an image that starts at x, y `origin`."""
    row, column = (
        (np.floor(columns[axis] + 0.5).astype(np.intp) - start).clip(0, side - 1)
        for axis, start, side in zip("yx", origin[::-1], shape, strict=True)
    )
    return row, column


def place_flags(saturated: Array, nebulous: Array) -> Array:
    """The bits of `flags_info` that come from the image, and not from a mask."""
    return saturated * InfoFlag.SATURATED.value | nebulous * (InfoFlag.NEBULOSITY | InfoFlag.SHARP_ONLY).value


def outcome_flags(columns: Columns) -> Array:
    """The bits of `flags_info` that follow from how the fit went, for each source and band."""
    flags = columns["defective"] * InfoFlag.COSMIC_RAY.value
    flags |= columns["poorly_fitted"] * InfoFlag.POOR_FIT.value
    flags |= columns["on_galaxy"][:, None] * InfoFlag.RESOLVED_GALAXY.value
    flags |= columns["overflows"] * InfoFlag.OVERFLOWS.value
    flags |= columns["saturated"] * InfoFlag.SATURATED.value
    flags |= np.isnan(columns["flux"]) * InfoFlag.NO_DATA.value
    flags |= ~(columns["qf"] >= _LEAST_COVERAGE) * InfoFlag.LOW_COVERAGE.value
    if "coincident" in columns:
        flags |= columns["coincident"][:, None] * InfoFlag.COINCIDENT.value
    return flags.astype(np.int16)
