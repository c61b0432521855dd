"""The overlapping subregions into which an image is cut."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from crowdsource_core.arrays import Array, Box

from ..settings import FitSettings


@dataclass(frozen=True)
class Subregion:
    """The rows and columns that are fitted together, and the `primary` ones whose sources are kept."""

    box: Box
    primary: Box

    @property
    def centre(self) -> tuple[float, float]:
        """The x and y of the middle of its primary part."""
        rows, columns = self.primary
        return (columns.start + columns.stop - 1) / 2, (rows.start + rows.stop - 1) / 2

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of its box."""
        return self.box[0].stop - self.box[0].start, self.box[1].stop - self.box[1].start

    @property
    def origin(self) -> tuple[int, int]:
        """The x and y of its first pixel."""
        return self.box[1].start, self.box[0].start

    def primary_within(self, margin: int = 0) -> Box:
        """The primary part of a cutout of the box, or of a canvas with this margin around the box."""
        rows, columns = (
            slice(margin + primary.start - span.start, margin + primary.stop - span.start)
            for primary, span in zip(self.primary, self.box, strict=True)
        )
        return rows, columns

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
