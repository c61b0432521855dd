"""Overlapping subregions, and the stitching of their sources."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from crowdsource_core.arrays import Array, Columns

from ..kernels.pairs import close_pairs
from ..settings import FitSettings
from .seams import SEAM, TWIN_REACH, settle


@dataclass(frozen=True)
class Subregion:
    """The rows and columns that are fitted together, and the `primary` ones whose sources are kept."""

    box: tuple[slice, slice]
    primary: tuple[slice, slice]

    @property
    def centre(self) -> tuple[float, float]:
        """Its x and y."""
        rows, columns = self.primary
        return (columns.start + columns.stop - 1) / 2, (rows.start + rows.stop - 1) / 2

    @property
    def origin(self) -> tuple[int, int]:
        """The x and y of its first pixel."""
        return self.box[1].start, self.box[0].start

    def depth(self, x: Array, y: Array) -> Array:
        """How far inside the primary part each position is; positions off the image are at −∞."""
        depth = np.full(len(x), np.inf)
        for along, span, primary in zip((y, x), self.box, self.primary, strict=True):
            for inside, shared in (
                (along - primary.start + 0.5, span.start < primary.start),
                (primary.stop - 0.5 - along, span.stop > primary.stop),
            ):
                depth = np.minimum(depth, inside if shared else np.where(inside >= 0, np.inf, -np.inf))
        return depth


def plan_subregions(shape: tuple[int, int], settings: FitSettings) -> list[Subregion]:
    """Subregions of nearly equal size whose primary parts cover an image once."""

    def spans(pixels: int) -> list[tuple[slice, slice]]:
        edges = (
            np.linspace(0, pixels, max(1, round(pixels / settings.subregion_size)) + 1).astype(int).tolist()
        )
        overlap = settings.subregion_overlap
        return [
            (slice(max(a - overlap, 0), min(b + overlap, pixels)), slice(a, b)) for a, b in pairwise(edges)
        ]

    return [
        Subregion((rows, columns), (own_rows, own_columns))
        for rows, own_rows in spans(shape[0])
        for columns, own_columns in spans(shape[1])
    ]


def stitch_strips(parts: Iterable[Columns], subregions: Sequence[Subregion]) -> Iterator[Columns]:
    """The rows of `stitch` in pieces, each as soon as no subregion still to come can change it."""
    done, start, last = [], -np.inf, subregions[-1]
    for part, subregion in zip(parts, subregions, strict=True):
        done.append(part)
        rows, columns = subregion.primary
        if columns == last.primary[1]:
            # The next strip's rows reach SEAM into this one, and their twins and rivals a little farther.
            stop = np.inf if subregion is last else rows.stop - 3 * SEAM
            yield stitch(done, start, stop)
            done, start = [each for each in done if (each["y"] >= stop - 3 * SEAM).any()], stop


def stitch(parts: Sequence[Columns], start: float = -np.inf, stop: float = np.inf) -> Columns:
    """Each source with y in that range, once and in order of y.

    Of two fits of one on a seam, the one farther inside is kept.
    """

    def whole(name: str) -> Array:
        return np.concatenate([part[name] for part in parts])

    x, y, depth = map(whole, ("x", "y", "depth"))
    part = np.repeat(np.arange(len(parts)), [len(part["x"]) for part in parts])
    keep = depth >= 0
    seam = np.flatnonzero(depth < SEAM)
    pairs = close_pairs(x[seam], y[seam], TWIN_REACH)
    paired, beaten = settle(part[seam], depth[seam], *pairs)
    keep[seam] = (keep[seam] | paired) & ~beaten
    rows = np.flatnonzero(keep & (y >= start) & (y < stop))
    rows = rows[np.argsort(y[rows], kind="stable")]
    # Each band's values lie together, so that a table can use them without a copy.
    return {name: np.asfortranarray(whole(name).take(rows, axis=0)) for name in parts[0] if name != "depth"}
