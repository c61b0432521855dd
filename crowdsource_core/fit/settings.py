"""The options of the fit, checked once."""

from dataclasses import dataclass
from typing import Any, Literal

from crowdsource_core.errors import InputError

_PRESETS: dict[str, dict[str, Any]] = {"default": {}, "paper": {"solver": "lsqr"}}


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    threshold: float = 5.0
    band_weights: tuple[float, ...] | None = None
    solver: Literal["normal", "lsqr"] = "normal"
    subregion_size: int = 512

    @classmethod
    def preset(cls, name: str = "default", **changes: Any) -> "FitSettings":
        if name not in _PRESETS:
            raise InputError(f"unknown preset {name!r}: choose from {', '.join(_PRESETS)}")
        return cls(**{**_PRESETS[name], **changes})
