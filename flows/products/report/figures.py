"""The report's number counts and colour–magnitude diagram."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from crowdsource_core.catalog.bands import BANDS, BLUE, COLOUR_NAME
from flows.products.report.summaries import COLOUR_EDGES, MAGNITUDE_EDGES, RunSummary

_SIZE = 4.4, 3.6  # inches; any larger, and the labels are too small on a phone
_BINS_JOINED = 2


def number_counts(summary: RunSummary) -> Figure:
    figure = Figure(_SIZE, layout="constrained")
    axes = figure.add_subplot(xlabel="total Vega magnitude", ylabel="sources / deg² / mag")
    edges = MAGNITUDE_EDGES[::_BINS_JOINED]
    counts = summary.counts.reshape(len(summary.bands), -1, _BINS_JOINED).sum(2)
    for band, each in zip(summary.bands, counts / np.diff(edges) / summary.square_degrees, strict=True):
        axes.stairs(each, edges, label=band.upper(), color=BANDS[band].plot_colour, linewidth=1.5)
    filled = np.flatnonzero(counts.any(0))
    axes.set(yscale="log", xlim=(edges[filled[0]] - 0.5, edges[filled[-1] + 1] + 0.5))
    axes.legend(frameon=False, loc="upper left")
    return figure


def colour_magnitude(summary: RunSummary) -> Figure:
    figure = Figure(_SIZE, layout="constrained")
    axes = figure.add_subplot(xlabel=f"{COLOUR_NAME} (Vega)", ylabel=f"{BLUE.upper()} (Vega)")
    scale = LogNorm(1, max(summary.colours.max(), 10))
    cells = axes.pcolormesh(COLOUR_EDGES, MAGNITUDE_EDGES, summary.colours, norm=scale, cmap="viridis")
    filled = np.flatnonzero(summary.colours.any(1))
    axes.set_ylim(MAGNITUDE_EDGES[filled[-1] + 1] + 0.5, MAGNITUDE_EDGES[filled[0]] - 0.5)
    figure.colorbar(cells, label="sources in a cell")
    return figure
