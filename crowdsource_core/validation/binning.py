"""The bins that all the tables share."""

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike, NDArray

from crowdsource_core.catalog.bands import BLUE, RED
from crowdsource_core.catalog.magnitudes import to_magnitude

MAGNITUDE_EDGES = np.linspace(8, 22, 57)
FEW_SOURCES = 10  # a bin with fewer is dominated by counting noise


def centres(edges: NDArray[np.float64]) -> NDArray[np.float64]:
    return ((edges[1:] + edges[:-1]) / 2).round(6)


def magnitude(sources: Table, band: str) -> NDArray[np.float64]:
    return to_magnitude(sources[f"flux_{band}"])


def colour(sources: Table) -> NDArray[np.float64]:
    return magnitude(sources, BLUE) - magnitude(sources, RED)


def count(magnitudes: NDArray[np.float64]) -> NDArray[np.intp]:
    return np.histogram(magnitudes, MAGNITUDE_EDGES)[0]


def fraction(part: ArrayLike, whole: ArrayLike) -> NDArray[np.float64]:
    """A part over its whole; NaN where the whole is empty."""
    return np.asarray(part) / np.where(np.asarray(whole) > 0, whole, np.nan)


def quantiles(by: NDArray, values: NDArray, edges: NDArray[np.float64]) -> dict[str, NDArray]:
    """Table columns: the number of `values` in each bin of `by`, their median, and its 16–84% range."""
    bins = np.digitize(by, edges) - 1
    groups = [values[(bins == number) & np.isfinite(values)] for number in range(len(edges) - 1)]
    levels = np.array(
        [np.percentile(group, [50, 16, 84]) if len(group) else [np.nan] * 3 for group in groups]
    )
    return {
        "n": np.array([len(group) for group in groups]),
        **dict(zip(("median", "p16", "p84"), levels.T, strict=True)),
    }


def plane(**edges: NDArray[np.float64]) -> Table:
    """One row for each cell of a grid with two named axes, in the order of `count_in_plane`."""
    grids = np.meshgrid(*map(centres, edges.values()), indexing="ij")
    return Table([grid.ravel() for grid in grids], names=list(edges))


def count_in_plane(first: NDArray, second: NDArray, *edges: NDArray[np.float64]) -> NDArray[np.intp]:
    return np.histogram2d(first, second, edges)[0].astype(int).ravel()
