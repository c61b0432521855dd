"""The paper's figures, drawn from the tables of a validation."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from crowdsource_core.catalog.bands import BLUE, COLOUR_NAME, DEFAULT_BANDS
from crowdsource_core.validation.binning import FEW_SOURCES, MAGNITUDE_EDGES

_STYLES: dict[str, dict[str, Any]] = {
    "single": {"color": "#2166ac", "label": "single-band"},
    "joint": {"color": "#b2182b", "label": "joint"},
}
_CHANCE_STYLE: dict[str, Any] = {"color": "0.4", "linestyle": ":", "label": "joint, by chance"}
_FEW_IN_A_CELL = 3


def completeness(table: Table) -> Figure:
    figure, panels = _figure(len(DEFAULT_BANDS))
    for axes, band in zip(panels, DEFAULT_BANDS, strict=True):
        rows = table[(table["band"] == band) & (table["n"] >= FEW_SOURCES)]
        for fit, style in _STYLES.items():
            error = np.sqrt(rows[fit] * (1 - rows[fit]) / rows["n"])
            axes.errorbar(rows["magnitude"], rows[fit], error, marker=".", **style)
        axes.plot(rows["magnitude"], rows["chance"], **_CHANCE_STYLE)
        _label_fractions(axes, f"reference {band.upper()} (Vega mag)", "completeness")
    return figure


def reliability(table: Table) -> Figure:
    figure, panels = _figure(len(DEFAULT_BANDS))
    for axes, band in zip(panels, DEFAULT_BANDS, strict=True):
        for fit, style in _STYLES.items():
            rows = table[(table["band"] == band) & (table["fit"] == fit)]
            many, few = rows[rows["n"] >= FEW_SOURCES], rows[rows["n"] < FEW_SOURCES]
            axes.plot(many["magnitude"], many["reliability"], marker=".", **style)
            label = f"under {FEW_SOURCES} sources" if fit == "joint" else None
            axes.plot(
                few["magnitude"], few["reliability"], "o", mfc="none", color=style["color"], label=label
            )
        axes.plot(many["magnitude"], many["chance"], **_CHANCE_STYLE)
        _label_fractions(axes, f"measured {band.upper()} (Vega mag)", "reliability")
    return figure


def completeness_by_colour(table: Table) -> Figure:
    figure, panels = _figure(3)
    for axes, fit in zip(panels, ("single", "joint", "difference"), strict=True):
        values = np.where(table["n"] >= _FEW_IN_A_CELL, table[fit], np.nan)
        if fit in _STYLES:
            _colour_magnitude(axes, table, values, f"completeness, {_STYLES[fit]['label']}", "viridis", 0, 1)
        else:
            _colour_magnitude(axes, table, values, "joint − single-band", "RdBu_r", -0.3, 0.3)
    return figure


def count_difference(table: Table) -> Figure:
    figure, (axes,) = _figure(1)
    occupied = table["joint"] + table["single"] > 0
    limit = max(np.abs(table["difference"]).max(), 1)
    values = np.where(occupied, table["difference"], np.nan)
    _colour_magnitude(axes, table, values, "sources, joint − single-band", "RdBu_r", -limit, limit)
    if occupied.any():
        axes.set_ylim(table["magnitude"][occupied].max() + 0.5, table["magnitude"][occupied].min() - 0.5)
    return figure


def flux_difference(table: Table, pairs: Table) -> Figure:
    figure, panels = _figure(len(DEFAULT_BANDS))
    for axes, band in zip(panels, DEFAULT_BANDS, strict=True):
        rows = table[(table["band"] == band) & (table["n"] >= FEW_SOURCES)]
        _density(axes, pairs[pairs["band"] == band], rows, "magnitude", (MAGNITUDE_EDGES[0], 20), 0.3)
        axes.plot(rows["magnitude"], rows["model"], color="#e41a1c", label="sky and bias model")
        axes.set(xlabel=f"single-band {band.upper()} (Vega mag)", ylabel="joint − single-band (mag)")
        axes.legend(loc="upper left")
    return figure


def colour_difference(table: Table, pairs: Table) -> Figure:
    figure, (axes,) = _figure(1)
    _density(axes, pairs, table[table["n"] >= FEW_SOURCES], "colour", (-1, 2), 1)
    axes.set(xlabel=f"joint {COLOUR_NAME}", ylabel=f"{COLOUR_NAME}, joint − single-band")
    axes.legend(loc="upper right")
    return figure


def _figure(panels: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(1 + 4 * panels, 3.8), dpi=90, layout="constrained")
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def _label_fractions(axes: Axes, xlabel: str, ylabel: str) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel, ylim=(-0.02, 1.04))
    axes.grid(alpha=0.3)
    axes.legend(loc="center left")


def _colour_magnitude(
    axes: Axes, table: Table, values: np.ndarray, title: str, colours: str, low: float, high: float
) -> None:
    magnitudes, colour = np.unique(table["magnitude"]), np.unique(table["colour"])
    grid = values.reshape(len(magnitudes), len(colour))
    cells = axes.pcolormesh(colour, magnitudes, grid, cmap=colours, vmin=low, vmax=high)
    axes.set(xlabel=COLOUR_NAME, ylabel=f"{BLUE.upper()} (Vega mag)", title=title, facecolor="0.8")
    axes.invert_yaxis()
    axes.figure.colorbar(cells, ax=axes)


def _density(
    axes: Axes, pairs: Table, binned: Table, by: str, span: tuple[float, float], reach: float
) -> None:
    """The sources in grey, under their running median and 16–84% range."""
    counts, x, y = np.histogram2d(pairs[by], pairs["difference"], (100, 81), [span, (-reach, reach)])
    axes.pcolormesh(x, y, counts.T, cmap="Greys", norm=LogNorm(0.3, max(counts.max(), 10)))
    axes.plot(binned[by], binned["median"], color="#1f9bcf", label="median and 16–84%")
    for level in ("p16", "p84"):
        axes.plot(binned[by], binned[level], color="#1f9bcf", linestyle="--", linewidth=1)
    axes.set(xlim=span, ylim=(-reach, reach))
