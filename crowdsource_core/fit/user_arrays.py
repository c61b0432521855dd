"""Arrays as users have them: with masks and units, or on a level that single precision would round."""

from typing import Any

import numpy as np

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError

_SAMPLE = 100_000
_HIGHEST_LEVEL = 1024  # times the noise; up to there single precision rounds a pixel by under 10⁻⁴ of it
# For each of astropy's kinds of uncertainty, the power of it that is the inverse variance.
_WEIGHT_POWERS = {"ivar": 1, "var": -1, "std": -2}


def filled(values: Any, blank: float) -> Array:
    """A plain array, with `blank` under any mask. It takes masked arrays, NDData, and lists of them."""
    if isinstance(values, list | tuple) and len(values) and np.ndim(_data(values[0])):
        return np.array([filled(each, blank) for each in values])
    array = np.asarray(_data(values))
    mask = getattr(values, "mask", None)
    return array if mask is None or callable(mask) or not np.any(mask) else np.where(mask, blank, array)


def inverse_variance(weight: Any, image: Any) -> Array:
    """The weights in the unit of each band of the image. They may be any uncertainty of astropy's."""
    values = filled(weight, 0)
    if values.ndim != 3 or len(values) != len(_data(image)):
        return values  # the caller names the shapes
    powers, factors = [], []
    for own, band in zip(_bands(weight, len(values)), _bands(image, len(values)), strict=True):
        powers.append(_WEIGHT_POWERS.get(getattr(own, "uncertainty_type", ""), 1))
        unit, wanted = getattr(own, "unit", None), getattr(band, "unit", None)
        try:
            factors.append(1 if unit is None or wanted is None else (unit ** powers[-1]).to(wanted**-2))
        except (ValueError, TypeError):
            raise InputError(
                f"the weights are in '{unit}', which does not suit an image in '{wanted}'"
            ) from None
    if {*powers, *factors} == {1}:
        return values
    with np.errstate(divide="ignore", invalid="ignore"):
        converted = values.astype(float) ** np.reshape(powers, (-1, 1, 1)) * np.reshape(factors, (-1, 1, 1))
    return np.where(values > 0, converted, 0)


def pixel_positions(values: Any) -> Array:
    """Positions as plain floats, with NaN for masked ones."""
    if (unit := str(getattr(values, "unit", None) or "pix")) not in ("pix", ""):
        raise InputError(f"positions must be in pixels, not in '{unit}'")
    return filled(values, np.nan).astype(float)


def pedestal_of(image: Array) -> Any:
    """The level of an image if it is far above the noise, and otherwise 0."""
    sample = image.flat[:: image.size // _SAMPLE | 1]
    sample = sample[np.isfinite(sample)]
    sample = np.sort(sample[1:][sample[1:] != sample[:-1]])  # without any padding
    if not sample.size:
        return 0
    low, level, high = sample[np.arange(1, 4) * sample.size // 4].tolist()
    return level if abs(level) > _HIGHEST_LEVEL * (high - low) else 0


def above(image: Array, pedestal: Any) -> Array:
    """The image less its pedestal, with every digit that its type held."""
    if not pedestal:
        return image
    return np.subtract(image, pedestal, dtype=np.longdouble if image.dtype.kind in "iu" else None)


def _data(values: Any) -> Any:
    if hasattr(values, "uncertainty_type"):
        return values.array
    return values.data if hasattr(values, "uncertainty") else values


def _bands(values: Any, count: int) -> Any:
    return values if isinstance(values, list | tuple) else [values] * count
