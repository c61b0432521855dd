"""The report's list of every tile, in groups that open one at a time."""

from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from flows.products.report.summaries import RunSummary
from flows.watch.status import RunStatus

_MOST_UNGROUPED = 200


class Group(NamedTuple):
    title: str
    has_failed: bool
    rows: list[list[str]]


def tile_groups(status: RunStatus, summary: RunSummary) -> Iterator[Group]:
    """A large run has a group for each 10° of RA."""
    states = (
        dict.fromkeys(status.done, "done")
        | dict.fromkeys(status.pending, "pending")
        | dict.fromkeys(status.outdated, "out of date")
        | dict.fromkeys([*status.failed, *summary.unreadable], "failed")
    )
    digits = 2 if len(states) > _MOST_UNGROUPED else 0
    for start, tiles in groupby(sorted(states), lambda tile: tile[:digits]):
        rows = [[tile, states[tile], *_figures(summary, tile)] for tile in tiles]
        counts = Counter(row[1] for row in rows)
        title = f"RA {10 * int(start)}° to {10 * int(start) + 10}°" if start else "All tiles"
        said = ", ".join(f"{count:,} {state}" for state, count in sorted(counts.items()))
        yield Group(f"{title}: {said}", "failed" in counts, rows)


def _figures(summary: RunSummary, tile: str) -> list[str]:
    if not (own := summary.tiles.get(tile)):
        return [""] * (1 + len(summary.bands))
    depths = (own.overall[f"depth_{band}"] for band in summary.bands)
    return [f"{own.primary_rows:,}", *(f"{depth:.2f}" if np.isfinite(depth) else "" for depth in depths)]
