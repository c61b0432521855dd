"""The catalog's table of lineage: what became of the ids that it once had. Each tile has its own file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from crowdsource_core.arrays import Array
from crowdsource_core.errors import writing
from crowdsource_core.fit.regions.seams import SEAM, TWIN_REACH
from crowdsource_core.unwise.catalog import ids_of
from crowdsource_core.unwise.grid.tiles import primary_depth
from crowdsource_core.unwise.ledger import NONE, nearest_number
from flows.merge.seams import settled_seam
from flows.store.ids import read_ledger
from flows.store.run_folder import RunFolder

LINEAGE = "lineage"
SCHEMA = pa.schema({"old_id": pa.string(), "new_id": pa.string(), "event": pa.string(), "fit": pa.int32()})


def write_lineage(run: Path, scratch: Path, build: Path, tiles: Sequence[str], bands: Sequence[str]) -> None:
    (build / LINEAGE).mkdir(exist_ok=True)
    for tile in tiles:
        if len(table := _lineage(RunFolder(run), scratch, tile, "".join(sorted(bands)))):
            with writing(path := build / LINEAGE / f"{tile}.parquet"):
                pq.write_table(table, path, compression="zstd", write_page_checksum=True)


def _pairs(old: Array, new: Array) -> Array:
    return old.astype(np.int64) << 32 | new


def _lineage(folder: RunFolder, scratch: Path, tile: str, bands: str) -> pa.Table:
    ledger = read_ledger(folder, tile)[0]

    def events(event: str, old: Array, new: Array, fit: Array, owner: str = tile) -> pa.Table:
        ids = ids_of(f"{tile}{bands}o", old), ids_of(f"{owner}{bands}o", new)
        return pa.table([*ids, pa.repeat(event, len(old)), pa.array(fit, mask=fit == 0)], schema=SCHEMA)

    parts, is_lost = [], (ledger["ended"] > 0) & (ledger["heir"] == NONE)
    names, rows, part, kept = settled_seam(scratch, tile)
    is_own = np.array(names, str)[part] == tile
    is_out = is_lost | (ledger["ended"] == 0) & ~np.isin(ledger["number"], rows["number"][is_own & kept])
    near = np.flatnonzero(is_out & (np.abs(primary_depth(tile, ledger["ra"], ledger["dec"])) < SEAM))
    for index, neighbour in enumerate(names):
        twins = nearest_number(ledger[near], rows[(part == index) & kept & ~is_own], TWIN_REACH)
        passed, near = near[twins != NONE], near[twins == NONE]
        parts.append(
            events(
                "passed", ledger["number"][passed], twins[twins != NONE], ledger["ended"][passed], neighbour
            )
        )
        is_lost[passed] = False
    merged, split, lost = (
        ledger[each] for each in (ledger["heir"] != NONE, ledger["parent"] != NONE, is_lost)
    )
    # An entry that ends where a new one stands has been replaced.
    is_replaced = np.isin(_pairs(merged["number"], merged["heir"]), _pairs(split["parent"], split["number"]))
    merged, replaced = merged[~is_replaced], merged[is_replaced]
    split = split[~np.isin(split["number"], replaced["heir"])]
    return pa.concat_tables(
        [
            events("split", split["parent"], split["number"], split["born"]),
            events("merged", merged["number"], merged["heir"], merged["ended"]),
            events("replaced", replaced["number"], replaced["heir"], replaced["ended"]),
            events("lost", lost["number"], lost["heir"], lost["ended"]),
            *parts,
        ]
    )
