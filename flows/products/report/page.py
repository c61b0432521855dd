"""Putting the report together."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crowdsource_core.imaging.pictures import fit_picture
from crowdsource_core.io.atomic import written_atomically
from crowdsource_core.io.outputs import Kind, names_its_maker
from flows.products.maps.files import current_maps
from flows.products.pages import embedded_figure, rendered
from flows.products.report import outliers
from flows.products.report.changes import light_curves, motion_diagram
from flows.products.report.figures import colour_magnitude, number_counts
from flows.products.report.sky_maps import SkyView, sky_map, view_of
from flows.products.report.summaries import RunSummary, summarise
from flows.products.report.tile_list import tile_groups
from flows.store.previews import Preview
from flows.store.run_folder import RunFolder
from flows.watch.status import RunStatus, describe_rows, read_status

# These keep the page under 10 MB whatever went wrong. Every tile is still named.
_MOST_REASONS, _LONGEST_REASON, _MOST_CAUSES = 1000, 500, 20
_MOST_OUTLIER_CUTOUTS = 3


class Picture(NamedTuple):
    caption: str
    source: str
    wide: bool = False


class Listing(NamedTuple):
    """Tiles with their reasons, and the further ones that there is no room to explain."""

    explained: list[tuple[str, str]]
    others: list[str]


def write_report(run: str | os.PathLike[str]) -> Path:
    """Write a page about a run, finished or not, in its folder, and return the page's path.

    Example:
        >>> write_report("run").name
        'report.html'
    """
    folder = RunFolder(run)
    plan, status = folder.plan(), read_status(run)
    Kind("a report", (".html",), names_its_maker).check(folder.report)
    summary = summarise(folder, sorted(folder.tiles_with_tables()), plan["settings"]["bands"])
    failed = {tile: failure.reason for tile, failure in status.failed.items()} | summary.unreadable
    odd = outliers.find_outliers(summary)
    view = view_of(summary.tiles, failed) if summary.tiles or failed else None
    page = rendered(
        "report/page.html",
        status=status,
        done=len(set(status.done) - summary.unreadable.keys()),
        plan=plan,
        summary=summary,
        catalog=describe_rows(status.rows) if status.catalog_is_current else [],
        depths={band: _median(summary, f"depth_{band}") for band in summary.bands},
        maps=list(_maps(summary, failed, view)) if view else [],
        selection=list(_selection(folder, summary, view)),
        counts=list(_counts(summary)),
        changes=list(_changes(folder, summary)),
        cutouts=list(_cutouts(folder, summary, odd)),
        causes=_causes(status),
        failed=_listing(failed),
        outliers=_listing({tile: "; ".join(reasons) for tile, reasons in odd.items()}),
        tiles=list(tile_groups(status, summary)),
        rules=outliers,
        command=lambda *words: folder.command(*words).strip("`"),
    )
    with written_atomically(folder.report) as partial:
        partial.write_bytes(page)
    return folder.report


def _maps(summary: RunSummary, failed: dict[str, str], view: SkyView) -> Iterator[Picture]:
    layers = {
        "density": ("Source density", "sources a square degree", "viridis"),
        "rchi2": ("Fit quality: the median of rchi2_joint", "χ² a pixel", "cividis"),
    }
    for band in summary.bands:
        caption = f"{band.upper()} depth: five times the median total error"
        layers[f"depth_{band}"] = caption, "Vega magnitude", "YlGnBu"
    for name, (caption, label, colours) in layers.items():
        image, log = view.paint(summary.tiles, name), not name.startswith("depth")
        figure = sky_map(view, image, view.outline(failed), label, colours, log=log)
        yield Picture(caption, embedded_figure(figure), view.is_all_sky)


def _selection(folder: RunFolder, summary: RunSummary, view: SkyView | None) -> Iterator[Picture]:
    """The HEALPix maps, if they were asked for. Making them reads every tile again."""
    if not (folder.maps.exists() or folder.plan().get("artificial_stars")):
        return
    for each in current_maps(folder) if view and summary.tiles and not summary.unreadable else ():
        assert view
        is_share, log = (
            each.name.startswith(("coverage", "masked")),
            each.name.startswith(("density", "frames")),
        )
        values = view.sample(each)
        values = np.where(values > 0, values, np.nan) if each.name == "coverage" else values
        label = {"mag": "Vega magnitude", "deg-2": "sources a square degree"}.get(
            each.unit, "share" if is_share else "frames"
        )
        colours = "YlGnBu" if each.unit == "mag" else "viridis"
        figure = sky_map(view, values, view.outline(()), label, colours, log=log, is_share=is_share)
        yield Picture(each.meaning, embedded_figure(figure), view.is_all_sky)


def _counts(summary: RunSummary) -> Iterator[Picture]:
    if summary.counts.any():
        yield Picture(
            "Number counts of the sources over 5σ in each band", embedded_figure(number_counts(summary))
        )
    if summary.colours.any():
        yield Picture(
            "Colours of the sources over 5σ in both W1 and W2", embedded_figure(colour_magnitude(summary))
        )


def _changes(folder: RunFolder, summary: RunSummary) -> Iterator[Picture]:
    if summary.changes and len(summary.changes.movers):
        yield Picture("Proper motions over 5σ", embedded_figure(motion_diagram(summary.changes)))
    if summary.changes and summary.changes.drawn():
        figure = light_curves(folder, summary.changes, summary.bands)
        yield Picture("The light curves that vary most clearly", embedded_figure(figure), wide=True)


def _cutouts(folder: RunFolder, summary: RunSummary, odd: dict[str, list[str]]) -> Iterator[Picture]:
    """The tiles that tell the most: a typical one, the extremes, and some outliers."""
    tiles = [tile for tile in summary.tiles if folder.preview(tile).exists()]
    if not tiles:
        return

    def ranked(name: str) -> list[str]:
        return sorted(tiles, key=lambda tile: np.nan_to_num(summary.tiles[tile].overall[name]))

    by_density, by_fit = ranked("density"), ranked("rchi2")
    roles = defaultdict(list)
    roles[by_density[(len(tiles) - 1) // 2]].append("of median density")
    if len(tiles) > 1:
        roles[by_density[-1]].append("the most crowded")
        roles[by_fit[-1]].append("the highest χ²")
    for tile in [tile for tile in reversed(by_fit) if tile in odd][:_MOST_OUTLIER_CUTOUTS]:
        roles[tile].append("an outlier")
    for tile, role in roles.items():
        try:
            preview = Preview.load(folder.preview(tile))
        except (OSError, ValueError):  # the page can do without it
            continue
        figure = fit_picture(preview.model, preview.residual, summary.bands, preview.origin.tolist())
        yield Picture(f"{tile}: {', '.join(role)}", embedded_figure(figure), wide=True)


def _causes(status: RunStatus) -> list[tuple[str, int]]:
    causes = Counter(failure.cause[:_LONGEST_REASON] for failure in status.failed.values())
    return causes.most_common(_MOST_CAUSES)


def _listing(reasons: dict[str, str]) -> Listing:
    def shortened(text: str) -> str:
        half = _LONGEST_REASON // 2  # the start names the file, and the end the cause
        return text if len(text) <= _LONGEST_REASON else f"{text[:half]}…{text[-half:]}"

    tiles = sorted(reasons)
    return Listing(
        [(tile, shortened(reasons[tile])) for tile in tiles[:_MOST_REASONS]], tiles[_MOST_REASONS:]
    )


def _median(summary: RunSummary, name: str) -> float | None:
    values = [each.overall[name] for each in summary.tiles.values() if np.isfinite(each.overall[name])]
    return float(np.median(values)) if values else None
