"""The artificial sources that speak for a tile, and the completeness that they give."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from astropy.table import Table
from numpy.typing import NDArray

from crowdsource_core.arrays import Columns
from crowdsource_core.catalog.columns import ORDINARY_COLOUR, ROW_PREFIX
from crowdsource_core.catalog.flags import FLAG_RULES
from crowdsource_core.catalog.magnitudes import to_magnitude
from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.grid.tiles import tiles_around
from flows.products.selection.completeness import Completeness, Places
from flows.store.conditions import read_conditions
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import read_checked

Cut = Callable[[Table], Any]
"""It says which rows of a table to keep."""

_ENOUGH, _FEWEST = 1000, 20  # sources; the first fix the 50% depth to about 0.04 mag
_REMEMBERED_TILES = 16
_OF_PLACE = re.compile(r"ra|dec|x|y|(nm|sky)_.*")  # a cut on these would be averaged over the tile


class _Sample(NamedTuple):
    table: pa.Table
    conditions: Columns
    """At each source's place."""


class ArtificialSources:
    """Those of a run that are `among` some kind, which by default is the points of ordinary colour."""

    def __init__(self, folder: RunFolder, bands: Sequence[str], among: Cut | None = None) -> None:
        self._folder, self._bands, self._among = folder, list(bands), among
        self._of_tile = lru_cache(_REMEMBERED_TILES)(self._read)

    def completeness(self, tile: str, band: str) -> Completeness | None:
        """That of being found at all; None if there are too few sources to tell."""
        samples = self._around(tile)
        return self._fitted(samples, band, [each.table[f"found_{band}"] for each in samples], False)

    def under_cut(
        self, tile: str, band: str, cut: Cut, places: Columns
    ) -> Iterator[tuple[NDArray, Completeness | None]]:
        """The completeness of a cut, for each group of some places of a tile.

        The flags of a place decide many cuts, so the rows are tried with each set of flags that occurs.
        """
        samples = self._around(tile)
        groups: dict[bytes, tuple[list[NDArray], list[int]]] = {}
        rows = [self._rows(each) for each in samples]
        flags = np.dstack([places[name] for name in FLAG_RULES])
        kinds, kind_of = np.unique(flags, axis=0, return_inverse=True)
        for kind, own in enumerate(kinds):
            passed = [self._passing(*each, band, cut, own) for each in zip(samples, rows, strict=True)]
            groups.setdefault(b"".join(each.tobytes() for each in passed), (passed, []))[1].append(kind)
        for passed, members in groups.values():
            yield np.isin(kind_of, members), self._fitted(samples, band, passed, True)

    def _fitted(
        self, samples: list[_Sample], band: str, passed: list[Any], is_cut: bool
    ) -> Completeness | None:
        if sum(map(len, passed)) < _FEWEST:
            return None
        flux = np.concatenate([each.table[f"flux_{band}"] for each in samples])
        error, glare = (
            np.concatenate([each.conditions[name][:, self._bands.index(band)] for each in samples])
            for name in Places._fields
        )
        return Completeness.of(
            to_magnitude(flux), Places(error, glare), np.concatenate(passed), is_cut=is_cut
        )

    def _around(self, tile: str) -> list[_Sample]:
        """A tile's own sources, and if those are few, its neighbours' too."""
        samples = self._of_tile(tile)
        if sum(len(each.table) for each in samples) < _ENOUGH:
            samples = samples + [each for other in tiles_around(tile) for each in self._of_tile(other)]
        return samples

    def _read(self, tile: str) -> list[_Sample]:
        if not (self._folder.stars(tile).exists() and self._folder.table(tile).exists()):
            return []
        table = read_checked(self._folder, self._folder.stars(tile))
        if ORDINARY_COLOUR.name not in table.column_names:  # 0.3.0 added only ordinary points
            table = table.append_column("radius", pa.array(np.zeros(len(table))))
            table = table.append_column(ORDINARY_COLOUR.name, pa.array(np.ones(len(table), bool)))
        if self._among:
            truth = to_astropy(table.select([n for n in table.column_names if not n.startswith(ROW_PREFIX)]))
            for band in (name[len("found_") :] for name in truth.colnames[:] if name.startswith("found_")):
                truth[f"mag_{band}"] = to_magnitude(truth[f"flux_{band}"])
            table = table.filter(_chosen(self._among, truth, "among"))
        else:
            table = table.filter((pc.field("radius") == 0) & pc.field(ORDINARY_COLOUR.name))
        at = read_conditions(self._folder, tile, self._bands).at
        table = table.replace_schema_metadata({"tile": tile})
        return [_Sample(table, at(table["x"].to_numpy(), table["y"].to_numpy()))]

    def _rows(self, sample: _Sample) -> Table:
        """The rows that found some of the sources, as `Run.tile` gives rows."""
        if not (names := [name for name in sample.table.column_names if name.startswith(ROW_PREFIX)]):
            tile = sample.table.schema.metadata[b"tile"].decode()
            remedy = self._folder.command("rerun", "--tiles", "all", "--artificial-stars")
            raise InputError(
                f"{self._folder.stars(tile)}: was made before 0.4.0, and lacks the rows that a cut needs;"
                f" {remedy} adds them"
            )
        names = [name for name in names if not _OF_PLACE.fullmatch(name.removeprefix(ROW_PREFIX))]
        rows = sample.table.select(names).filter(_has_row(sample))
        rows = rows.rename_columns([name.removeprefix(ROW_PREFIX) for name in names])
        return to_astropy(rows.append_column("primary", pa.array(np.ones(len(rows), bool))))

    def _passing(self, sample: _Sample, rows: Table, band: str, cut: Cut, flags: NDArray) -> NDArray:
        """Which sources would pass at a place with these flags, as (bands, the two columns)."""
        has_row, moved = _has_row(sample), rows.copy(copy_data=False)
        for index, each in enumerate(self._bands):
            for name, bits in zip(FLAG_RULES, flags[index], strict=True):
                if (column := f"{name}_{each}") in rows.colnames:
                    moved.replace_column(
                        column, rows[column] & ~sample.conditions[name][has_row, index] | bits
                    )
        passed = sample.table[f"found_{band}"].to_numpy().copy()
        passed[has_row] &= _chosen(cut, moved, "cut")
        return passed


def _has_row(sample: _Sample) -> NDArray[np.bool_]:
    return np.isfinite(sample.table[f"{ROW_PREFIX}x"].to_numpy())


def _chosen(cut: Cut, table: Table, name: str) -> NDArray[np.bool_]:
    try:
        chosen = np.ma.filled(cut(table), False)
    except KeyError as error:
        raise InputError(
            f"`{name}` asks for the column {error}, which it cannot use;"
            " for a place, its frames or its sky, cut the randoms"
        ) from None
    if chosen.dtype != bool or chosen.shape != (len(table),):
        raise InputError(f"`{name}` must return True or False for each row of the table that it is given")
    return chosen
