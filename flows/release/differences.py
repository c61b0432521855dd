"""How one tile differs between two runs."""

import filecmp
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Array
from crowdsource_core.catalog.provenance import provenance_of
from crowdsource_core.catalog.tables import bands_of
from crowdsource_core.unwise.ledger import entries_of, same_sources
from flows.store.run_folder import RunFolder
from flows.store.tile_inputs import describe_changes
from flows.store.tile_tables import read_tile

_BRIGHT = 20  # total errors; fainter sources shift by their noise and their selection


@dataclass(frozen=True)
class Difference:
    """Of a tile's primary sources. A shift is the new less the old, and is None if no source tells of it."""

    why: str
    before: int
    after: int
    gained: int
    lost: int
    place_shift: float | None = None
    """The median distance that the bright sources moved, in mas."""
    flux_shift: dict[str, float] = field(default_factory=dict)
    """The median change of their magnitudes in each band."""
    depth_shift: dict[str, float] = field(default_factory=dict)
    """That of the median limit, so that a deeper run has a positive one."""


def tile_differences(
    old: Path, new: Path, tiles: Sequence[str], recipe_changes: str
) -> dict[str, Difference]:
    """Those of some tiles that differ at all."""
    found = {tile: _difference(RunFolder(old), RunFolder(new), tile, recipe_changes) for tile in tiles}
    return {tile: each for tile, each in found.items() if each}


def _difference(old: RunFolder, new: RunFolder, tile: str, recipe_changes: str) -> Difference | None:
    present = [each for each in (old, new) if each.table(tile).exists()]
    if len(present) == 1:
        rows = int(read_tile(present[0], tile, ["primary"])["primary"].to_numpy().sum())
        if present[0] is old:
            return Difference("only in the old run", rows, 0, 0, rows)
        return Difference("only in the new run", 0, rows, rows, 0)
    if filecmp.cmp(old.table(tile), new.table(tile), shallow=False):
        return None
    before, after = read_tile(old, tile), read_tile(new, tile)
    if _have_same_rows(before, after):
        return None
    pairs = same_sources(entries_of(before), entries_of(after))
    is_primary = [table["primary"].to_numpy() for table in (before, after)]
    lost, gained = (int(np.delete(own, kept).sum()) for own, kept in zip(is_primary, pairs, strict=True))
    why = "; ".join(filter(None, [recipe_changes, _input_changes(before, after)])) or "fitted again"
    was, now = (int(each.sum()) for each in is_primary)
    return Difference(why, was, now, gained, lost, *_shifts(before, after, pairs))


def _have_same_rows(before: pa.Table, after: pa.Table) -> bool:
    from crowdsource_core.catalog.curves import flattened

    return before.column_names == after.column_names and all(
        np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
        for (_, first), (_, second) in zip(flattened(before), flattened(after), strict=True)
    )


def _input_changes(before: pa.Table, after: pa.Table) -> str:
    old, new = (provenance_of(table.schema).get("inputs") for table in (before, after))
    if not (old and new):
        return "its inputs were not recorded"
    changed = [name for name in old.keys() & new.keys() if old[name]["sha256"] != new[name]["sha256"]]
    return describe_changes(old, new, changed)


def _shifts(
    before: pa.Table, after: pa.Table, pairs: tuple[Array, Array]
) -> tuple[float | None, dict[str, float], dict[str, float]]:
    def both(name: str) -> Array:
        return np.array(
            [table[name].to_numpy()[rows] for table, rows in zip((before, after), pairs, strict=True)]
        )

    fluxes, depths, is_placed = {}, {}, np.zeros(len(pairs[0]), bool)
    for band in sorted(set(bands_of(before.column_names)) & set(bands_of(after.column_names))):
        flux, error = both(f"flux_model_{band}"), both(f"dflux_total_{band}")
        is_placed |= (bright := (flux > _BRIGHT * error).all(0))
        if bright.any():
            fluxes[band] = float(np.median(2.5 * np.log10(flux[0, bright] / flux[1, bright])))
        errors = [
            each[each > 0] for each in (table[f"dflux_total_{band}"].to_numpy() for table in (before, after))
        ]
        if all(map(len, errors)):
            depths[band] = float(2.5 * np.log10(np.median(errors[0]) / np.median(errors[1])))
    ra, dec = both("ra")[:, is_placed], both("dec")[:, is_placed]
    east = ((ra[1] - ra[0] + 180) % 360 - 180) * np.cos(np.radians(dec[0]))
    moved = 3.6e6 * np.hypot(east, dec[1] - dec[0])
    return float(np.median(moved)) if len(moved) else None, fluxes, depths
