"""The ledgers of a run's tiles, by which an id never comes to name another source.

A ledger is a file of its own, so that it outlives a damaged table, and it lands before the table does. Where
there is none, as in the runs of earlier releases, the table stands for it.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crowdsource_core.arrays import Array
from crowdsource_core.catalog.columns import ID_DIGITS
from crowdsource_core.catalog.files import parquet_encoding
from crowdsource_core.catalog.provenance import Provenance, provenance_of
from crowdsource_core.errors import InputError, writing
from crowdsource_core.io.checksums import parquet_writer, read_parquet
from crowdsource_core.unwise.catalog import ids_of
from crowdsource_core.unwise.ledger import ENTRY, entries_of, fits_in, numbered
from flows.store.files import read_json
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import whole_table

_BEYOND_ANY = 5_000_000  # the first number where all record of the used ones is lost


def read_ledger(folder: RunFolder, tile: str) -> tuple[Array, int]:
    """A tile's ledger, and the least number that is known to be unused."""
    ledger, table = folder.ledger(tile), folder.table(tile)
    if ledger.exists():
        try:
            return _entries_in(ledger)
        except ValueError as error:
            raise InputError(
                f"{ledger}: damaged ({error}); restore it, or delete it and lose the tile's lineage."
                " The tile keeps its ids if its table is sound"
            ) from None
    if table.exists():
        with suppress(ValueError):
            return _entries_in(table)
    merged = (read_json(folder.catalog / "tiles.json", merged=list) or {}).get("merged", ())
    return np.empty(0, ENTRY), _BEYOND_ANY * (table.exists() or tile in merged)


def _entries_in(path: Path) -> tuple[Array, int]:
    if "unwise_objid" in (table := read_parquet(path)).column_names:
        return entries_of(whole_table(table)), provenance_of(table.schema).get("numbers_used", 0)
    columns = [table[name].to_numpy() for name in ENTRY.names or ()]
    return np.rec.fromarrays(columns, ENTRY).view(np.ndarray), 0


def with_lasting_ids(
    table: pa.Table, folder: RunFolder, tile: str, ledger_file: Path
) -> tuple[pa.Table, Provenance]:
    """A new fit with the ids of the sources that it shares with the earlier ones, whose ledger is written."""
    earlier, first_free = read_ledger(folder, tile)
    numbers, ledger = numbered(entries_of(table), earlier, first_free)
    stored = pa.table({name: ledger[name] for name in ENTRY.names or ()})
    with (
        writing(ledger_file),
        parquet_writer(ledger_file, stored.schema, **parquet_encoding(stored.schema)) as writer,
    ):
        writer.write_table(stored)
    fits = max(fits_in(ledger), 1 + (not np.array_equal(ledger["ra"], ledger["first_ra"])))
    column = table.schema.get_field_index("unwise_objid")
    prefix = pc.utf8_slice_codeunits(table[column], 0, -ID_DIGITS)
    table = table.set_column(column, table.field(column), ids_of(prefix, numbers))
    return table, Provenance(
        numbers_used=max(int(ledger["number"].max(initial=-1)) + 1, first_free), fits=fits
    )
