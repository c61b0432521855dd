"""The options of the fit, checked once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Literal

from crowdsource_core.errors import InputError, did_you_mean

_PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "colours": (),
        "blend_floor": 0.3,
        "adaptive": False,
        "solver": "lsqr",
        "max_passes": 10,
    },
}
_RANGES: dict[str, tuple[type, float, float]] = {
    "threshold": (Real, 1, 1e6),
    "prune_threshold": (Real, 0, 1e6),
    "scatter_threshold": (Real, 1, 100),
    "blend_threshold": (Real, 0, 100),
    "blend_floor": (Real, 0, 100),
    "sky_cell": (Integral, 4, 4096),
    "sky_terms": (Integral, 0, 4),
    "min_passes": (Integral, 1, 1000),
    "max_passes": (Integral, 1, 1000),
    "subregion_size": (Integral, 64, 4096),
    "subregion_overlap": (Integral, 8, 512),
}


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """How to fit. The defaults serve the whole sky; `FitSettings.preset("paper")` is the published method."""

    threshold: float = 5.0
    """The S/N, against the pixel noise, that a new source needs."""
    band_weights: tuple[float, ...] | None = None
    """The colour of the joint significance image; equal weights if None."""
    colours: tuple[tuple[float, ...], ...] | None = None
    """More band weights to detect with; each band alone if None."""
    prune_threshold: float = 3.0
    """The S/N, against the pixel noise, that a source needs to stay."""
    blend_threshold: float = 0.3
    """The paper's B: how strong a peak must be, relative to the model under it."""
    blend_floor: float = 0.01
    """B falls towards this as far as the PSF fits the bright stars."""
    adaptive: bool = True
    """Measure confusion and nebulosity, and weight, detect, split and merge by them."""
    scatter_threshold: float = 3.3
    """When adaptive, the S/N against the local scatter that a new source also needs."""
    sky_cell: int = 32
    """The side of the cells of the median sky, in pixels."""
    sky_terms: int = 0
    """Solve for this many polynomial sky terms along each axis (K is its square) with the sources."""
    refine_psf: bool = True
    solver: Literal["normal", "lsqr"] = "normal"
    min_passes: int = 4
    max_passes: int = 24
    """Overrules `min_passes`."""
    subregion_size: int = 512
    """About how many pixels across the primary part of a subregion is."""
    subregion_overlap: int = 16
    """How far a subregion extends beyond its primary part."""

    def __post_init__(self) -> None:
        for name, (kind, low, high) in _RANGES.items():
            value = getattr(self, name)
            if not _is_number(value, kind) or not low <= value <= high:
                noun = "whole number" if kind is Integral else "number"
                raise InputError(f"{name} must be a {noun} from {low:g} to {high:g}, not {value!r}")
            object.__setattr__(self, name, int(value) if kind is Integral else float(value))
        for name in ("adaptive", "refine_psf"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}")
        if self.solver not in ("normal", "lsqr"):
            raise InputError(f"solver must be normal or lsqr, not {self.solver!r}")
        if self.band_weights is not None:
            object.__setattr__(self, "band_weights", _weights("band_weights", self.band_weights))
        if self.colours is not None:
            listed = self.colours if isinstance(self.colours, list | tuple) else [self.colours]
            object.__setattr__(self, "colours", tuple(_weights("each of colours", one) for one in listed))

    @classmethod
    def preset(cls, name: str = "default", **changes: Any) -> "FitSettings":
        """The settings named "default" or "paper", with some changed."""
        if name not in _PRESETS:
            raise InputError(f"unknown preset {name!r}: choose from {', '.join(_PRESETS)}")
        if unknown := changes.keys() - (known := {field.name for field in fields(cls)}):
            raise InputError(f"unknown fit setting {min(unknown)!r}{did_you_mean(min(unknown), known)}")
        return cls(**{**_PRESETS[name], **changes})

    def of_bands(self, rows: Sequence[int], bands: int) -> "FitSettings":
        """The settings for some of so many bands, when those are fitted apart from the rest."""
        self.detection_colours(bands)

        def part(colour: tuple[float, ...] | None) -> tuple[float, ...] | None:
            return tuple(colour[row] for row in rows) if colour and any(colour[row] for row in rows) else None

        colours = self.colours and tuple(filter(None, map(part, self.colours)))
        return replace(self, band_weights=part(self.band_weights), colours=colours)

    def detection_colours(self, bands: int) -> list[tuple[float, ...]]:
        """The band weights of each significance image, the joint one first; each set sums to 1."""
        alone = [tuple(float(band == other) for other in range(bands)) for band in range(bands)]
        colours = [self.band_weights or (1.0,) * bands, *(alone if self.colours is None else self.colours)]
        for colour in colours:
            if len(colour) != bands:
                raise InputError(f"the band weights {list(colour)} do not match the number of bands, {bands}")
        return list(dict.fromkeys(tuple(weight / sum(colour) for weight in colour) for colour in colours))


def _is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and math.isfinite(value)  # type: ignore[arg-type]


def _weights(name: str, values: Any) -> tuple[float, ...]:
    listed = isinstance(values, Sequence) and all(_is_number(value) and value >= 0 for value in values)
    if not listed or sum(values) <= 0:
        raise InputError(
            f"{name} must list a weight for each band, none negative and not all 0, not {values!r}"
        )
    return tuple(map(float, values))
