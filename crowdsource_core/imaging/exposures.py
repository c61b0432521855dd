"""Several exposures of one band, as one set of columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.columns import FLUXES
from crowdsource_core.catalog.flags import InfoFlag

_SPOILT = InfoFlag.SATURATED | InfoFlag.COSMIC_RAY | InfoFlag.LOW_COVERAGE | InfoFlag.POOR_FIT
_LEAST_QF = 0.9
_PLAIN, _FEWEST = 20, 3  # the S/N and the number of the stars that can compare two exposures
_INDEPENDENT = "dflux", "dfluxlbs", "dx", "dy", "dspread_model", "dflux_aperture"


def flux_ratio(first: Columns, other: Columns) -> float | None:
    """What puts another exposure's fluxes on the scale of the first, if enough bright stars show it."""
    if any(np.isnan(each["flux"]).all() for each in (first, other)):
        return 1.0
    is_plain = np.all([each["flux"] > _PLAIN * each["dflux_total"] for each in (first, other)], axis=0)
    is_plain &= _is_good(first) & _is_good(other)
    ratios = first["flux_model"][is_plain] / other["flux_model"][is_plain]
    return float(np.median(ratios)) if len(ratios) >= _FEWEST else None


def scaled(columns: Columns, ratio: float) -> Columns:
    return columns | {name: columns[name] * ratio for name in columns.keys() & FLUXES}


def combined(exposures: Sequence[Columns]) -> Columns:
    """The weighted mean. An exposure in which a source is spoilt counts only if none is better."""
    if len(exposures) == 1:
        return exposures[0]
    stack = {name: np.array([each[name] for each in exposures]) for name in exposures[0]}
    is_seen, is_good = (
        np.isfinite(stack["flux"] + stack["dflux_total"]),
        np.array(list(map(_is_good, exposures))),
    )
    is_used = np.where((is_good & is_seen).any(0), is_good & is_seen, is_seen)
    with np.errstate(divide="ignore", invalid="ignore"):
        weight = np.where(is_used, stack["dflux_total"].astype(float) ** -2, 0)
        share = weight / weight.sum(0)

        def mean(values: Array, power: int = 1) -> Array:
            parts = share.reshape(*share.shape, *[1] * (values.ndim - 2))
            return np.where(parts == 0, 0, parts**power * values.astype(float)).sum(0)

        columns: dict[str, Any] = {
            name: mean(values) for name, values in stack.items() if values.dtype.kind == "f"
        }
        columns |= {
            name: np.sqrt(mean(stack[name].astype(float) ** 2, 2)) for name in stack.keys() & _INDEPENDENT
        }
        freedom = (is_used.sum(0) - 1).clip(1)
        for flux, error in (("flux", "dflux_total"), ("flux_model", "dflux_model")):
            # Confusion and a wrong profile are the same in each exposure, so only the noise averages down.
            variance = stack[error].astype(float) ** 2
            shared = mean((variance - stack["dflux"].astype(float) ** 2).clip(0))
            chi2 = np.where(is_used, (stack[flux] - columns[flux]) ** 2 / variance, 0).sum(0)
            excess = np.maximum(chi2 / (freedom + 2 * np.sqrt(2 * freedom)), 1)  # beyond chance
            columns[error] = np.sqrt((columns["dflux"] ** 2 + shared) * excess)
    flags = stack["flags_info"]
    of_used = np.bitwise_or.reduce(flags * is_used, axis=0)
    columns["flags_info"] = np.where(is_seen.any(0), of_used, np.bitwise_and.reduce(flags, axis=0))
    return columns


def _is_good(columns: Columns) -> Array:
    return (columns["flags_info"] & _SPOILT.value == 0) & (columns["qf"] > _LEAST_QF)
