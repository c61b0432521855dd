"""Pairing positions on the sky, and finding the area that a table covers."""

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.spatial import Delaunay, KDTree, QhullError

from crowdsource_core.unwise.grid.frame import TileFrame, unit_vectors
from crowdsource_core.validation.simulation.sky import distance_inside

_CHANCE_SHIFT = 20 / 3600  # degrees: well clear of the PSF, yet among the same neighbours
_FOOTPRINT_POINTS = 200_000
_FOOTPRINT_MARGIN = 200  # pixels
_GAP_IN_SPACINGS = 3.5  # almost no triangle among random points is this much longer than the median


def nearest_within(sources: Table, others: Table, arcsec: float) -> NDArray[np.intp]:
    """For each source, the row of the nearest of `others`, or −1 if none is that close."""
    tree = KDTree(unit_vectors(others["ra"], others["dec"]), balanced_tree=False)
    chord = 2 * np.sin(np.radians(arcsec / 3600) / 2)
    distance, row = tree.query(unit_vectors(sources["ra"], sources["dec"]), distance_upper_bound=chord)
    return np.where(np.isfinite(distance), row, -1)


def pairs_within(first: Table, second: Table, arcsec: float) -> tuple[Table, Table]:
    """The rows of two tables that are each other's nearest, in the same order."""
    forward, backward = nearest_within(first, second, arcsec), nearest_within(second, first, arcsec)
    rows = np.flatnonzero(forward >= 0)
    rows = rows[backward[forward[rows]] == rows]
    return first[rows], second[forward[rows]]


def displaced(sources: Table) -> Table:
    """The same sources moved aside, so that any match to them is an accident."""
    moved = Table(sources, copy=False)
    moved.replace_column("dec", sources["dec"] + _CHANCE_SHIFT)
    return moved


class Footprint:
    """The part of a tile that a reference table covers, leaving out its gaps.

    It is the Delaunay triangles between the table's sources, less those far longer than is typical.
    """

    def __init__(self, reference: Table, frame: TileFrame) -> None:
        self._frame = frame
        x, y = frame.to_pixel(reference["ra"], reference["dec"])
        points = np.column_stack([x, y])[distance_inside(frame, x, y) > -_FOOTPRINT_MARGIN]
        if len(points) > _FOOTPRINT_POINTS:
            points = np.random.default_rng(0).choice(points, _FOOTPRINT_POINTS, replace=False)
        try:
            self._mesh = Delaunay(points)
        except (QhullError, ValueError):  # too few points to enclose any area
            self._mesh = None
            return
        corners = points[self._mesh.simplices]
        longest_side = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        self._covered = longest_side < _GAP_IN_SPACINGS * np.median(longest_side)

    def contains(self, sources: Table) -> NDArray[np.bool_]:
        if self._mesh is None:
            return np.zeros(len(sources), bool)
        triangle = self._mesh.find_simplex(
            np.column_stack(self._frame.to_pixel(sources["ra"], sources["dec"]))
        )
        return (triangle >= 0) & self._covered[triangle]
