"""The picture of one place: its data, model and residual, and what its nearest row did in each epoch."""

from typing import Any

from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crowdsource_core.catalog.bands import bands_with_epochs
from crowdsource_core.imaging.pictures import draw_fit
from flows.products.histories import plot_light_curve, plot_track
from flows.products.show.epochs import draw_strip
from flows.products.show.evidence import Evidence
from flows.products.show.words import motion_in_words

_POINT, _GALAXY, _NEAREST, _PLACE = "#1b9e77", "#d95f02", "#e7298a", "#1f78ff"


def picture_of(evidence: Evidence) -> Figure:
    bands, nearest, stamps, (tile, ra, dec) = (
        evidence.bands,
        evidence.nearest,
        evidence.stamps,
        evidence.place,
    )
    heights = [3.2 * len(bands), *([0.5 + 1.1 * stamps.image.shape[1], 3.4] if stamps else [])]
    figure = Figure((10.6, sum(heights) + 0.4), layout="constrained")
    figure.suptitle(f"RA {ra:.5f}, Dec {dec:+.5f}, in pixels of {tile}", fontsize=11)
    parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    panels = draw_fit(parts[0], evidence.model, evidence.residual, bands, evidence.origin)
    for axes in panels[:, 1]:
        _mark_rows(axes, evidence.table)
    for axes in panels.ravel():
        _mark_place(axes, evidence.pixel, nearest)
    parts[0].legend(
        *panels[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    if stamps and nearest is not None:
        draw_strip(parts[1], stamps, bands_with_epochs(bands))
        plots = parts[2].subplot_mosaic([["curve", "east"], ["curve", "north"]], sharex=True)
        plot_light_curve(plots["curve"], nearest[0], bands)
        plot_track(plots["east"], plots["north"], nearest[0])
        plots["east"].set_title(", ".join(motion_in_words(nearest[0])), fontsize=8)
    return figure


def _mark_rows(axes: Axes, table: Table) -> None:
    axes.set_autoscale_on(False)
    for label, chosen, marker, colour in (
        ("point", ~table["extended"], "+", _POINT),
        ("galaxy", table["extended"], "x", _GALAXY),
    ):
        axes.plot(table["x"][chosen], table["y"][chosen], marker, color=colour, markersize=5, label=label)


def _mark_place(axes: Axes, place: complex, nearest: Table | None) -> None:
    axes.set_autoscale_on(False)
    hollow: dict[str, Any] = {"linestyle": "", "fillstyle": "none"}
    axes.plot(place.real, place.imag, marker="s", color=_PLACE, markersize=22, label="the place", **hollow)
    if nearest is not None:
        axes.plot(
            nearest["x"],
            nearest["y"],
            marker="o",
            color=_NEAREST,
            markersize=15,
            label="nearest row",
            **hollow,
        )
