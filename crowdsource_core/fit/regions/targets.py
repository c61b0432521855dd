"""The positions of a forced fit: which subregions hold them, and how their rows are put in order."""

from collections.abc import Sequence

import numpy as np

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.errors import InputError

from ..kernels.pairs import close_pairs
from ..model.sources import Sources
from .subregions import Subregion

_COINCIDENT = 0.5  # pixels; closer still, noise would give a pair large and opposite fluxes
_CELL, _MOST_PAIRS = 16, 3_000_000  # pixels; and the pairs within such cells that a worker has room for


class Targets:
    """Given positions. Those too close to tell apart are fitted as one, the first of them."""

    def __init__(self, given: Sources) -> None:
        self.distinct, self._which = np.unique(coincident_leaders(given.x, given.y), return_inverse=True)
        self.sources = given[self.distinct]
        self.coincident = np.bincount(self._which)[self._which] > 1

    def check_density(self, subregions: Sequence[Subregion]) -> None:
        """Refuse positions that overlap so much that their equations would outgrow the memory."""
        for subregion in subregions:
            own = self.sources[self.sources.inside(*subregion.box)]
            counts = np.unique(own.x // _CELL + 1j * (own.y // _CELL), return_counts=True)[1]
            if counts @ counts > _MOST_PAIRS:
                rows, columns = subregion.shape
                raise InputError(
                    f"the positions are too dense: {len(own):,} lie in {columns}×{rows} pixels, and the limit"
                    " is about one for every six pixels; keep only the brighter ones"
                )

    def subregions_among(self, subregions: Sequence[Subregion]) -> Sequence[Subregion]:
        """The subregions that hold a target; or all, so that even no targets give their empty columns."""
        return [each for each in subregions if self.sources.inside(*each.primary).any()] or subregions

    def gathered(self, parts: Sequence[Columns]) -> Columns:
        """A row for each given position, from parts whose column `row` counts the distinct ones."""
        order = np.argsort(np.concatenate([part["row"] for part in parts]))[self._which]
        names = [name for name in parts[0] if name != "row"]
        return {name: np.concatenate([part[name] for part in parts])[order] for name in names}


def coincident_leaders(x: Array, y: Array) -> Array:
    """For each position, the first one that it coincides with: usually itself."""
    # Rounding first keeps a position that is repeated a million times from making every pair.
    _, first, cell = np.unique(np.round(4 * x) + 1j * np.round(4 * y), return_index=True, return_inverse=True)
    pairs = np.sort(first[np.array(close_pairs(x[first], y[first], _COINCIDENT)[:2])], axis=0)
    leaders = np.arange(len(x))
    for earlier, later in sorted(pairs.T.tolist()):
        if leaders[earlier] == earlier and leaders[later] == later:
            leaders[later] = earlier
    return leaders[first[cell]]
