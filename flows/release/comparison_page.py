"""The page of a comparison, with a map of each kind of change."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from crowdsource_core.io.outputs import PAGE, written_output
from crowdsource_core.unwise.grid.tiles import tile_frame
from flows.products.pages import embedded_figure, rendered

_LISTED = 1000
_TILE_DEGREES = 1.5


def write_page(path: Path, comparison: Any) -> None:
    layers = {
        f"Sources {name}": (
            "%",
            {tile: 100 * getattr(each, name) / max(each.before, each.after, 1) for tile, each in changed},
        )
        for name in ("gained", "lost")
        if (changed := comparison.changed.items())
    }
    layers |= {f"Shift of {name}": layer for name, layer in comparison.shifts().items()}
    maps = {title: embedded_figure(_map(comparison.unchanged, *layer)) for title, layer in layers.items()}
    rows = sorted(comparison.changed.items(), key=lambda pair: -(pair[1].lost + pair[1].gained))
    page = rendered("comparison.html", comparison=comparison, maps=maps, rows=rows[:_LISTED], total=len(rows))
    with written_output(path, PAGE) as partial:
        partial.write_bytes(page)


def _map(unchanged: list[str], unit: str, values: dict[str, float]) -> Figure:
    """Each tile is a square at its centre. Those that did not change are grey."""
    ra, dec = np.array([(frame.ra, frame.dec) for frame in map(tile_frame, [*unchanged, *values])]).T
    ra = min(ra, (ra + 180) % 360 - 180, key=np.ptp)
    width, height = (np.ptp(each) + 2 * _TILE_DEGREES for each in (ra, dec))
    figure = Figure((4.4, 3.2), layout="constrained")
    axes = figure.add_subplot(xlabel="RA (°)", ylabel="Dec (°)", aspect="equal")
    axes.set(
        xlim=ra.min() - _TILE_DEGREES + np.array([width, 0]),
        ylim=dec.min() - _TILE_DEGREES + np.array([0, height]),
    )
    style: dict[str, Any] = {
        "marker": "s",
        "linewidths": 0,
        "s": max(_TILE_DEGREES * min(270 / width, 200 / height), 1.5) ** 2,
    }
    axes.scatter(ra[: len(unchanged)], dec[: len(unchanged)], c="#c5cad1", **style)
    reach = max(map(abs, values.values())) or 1
    style |= {"cmap": "Spectral_r", "vmin": -reach} if unit == "mag" else {"cmap": "viridis", "vmin": 0}
    squares = axes.scatter(
        ra[len(unchanged) :], dec[len(unchanged) :], c=list(values.values()), vmax=reach, **style
    )
    figure.colorbar(squares, label=unit)
    return figure
