"""Sorting a partition through files, so that a worker holds only a tile or a row group at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

_BATCH = 2**15  # rows


class SortedOnDisk:
    """Rows in order of an integer column. Those with equal keys stay in the order that they came in."""

    def __init__(self, folder: Path, key: str) -> None:
        folder.mkdir()
        self._folder, self._key = folder, key
        self._keys: list[NDArray[np.int64]] = []

    def __len__(self) -> int:
        return sum(map(len, self._keys))

    def add(self, table: pa.Table, chosen: NDArray[np.bool_]) -> None:
        keys, rows = table[self._key].to_numpy(), np.flatnonzero(chosen)
        if len(rows):
            rows = rows[np.argsort(keys[rows], kind="stable")]
            with pa.ipc.new_file(self._file(len(self._keys)), table.schema) as file:
                for start in range(0, len(rows), _BATCH):
                    file.write_table(table.take(pa.array(rows[start : start + _BATCH])))
            self._keys.append(keys[rows])

    @property
    def schema(self) -> pa.Schema:
        return self._mapped(0).schema

    def groups(self, size: int) -> Iterator[pa.Table]:
        pieces = np.arange(len(self._keys))
        piece_of = pieces.repeat(list(map(len, self._keys)))
        piece_of, done = piece_of[np.argsort(np.concatenate(self._keys), kind="stable")], 0 * pieces
        for start in range(0, len(piece_of), size):
            counts = np.bincount(piece_of[start : start + size], minlength=len(pieces))
            group = pa.concat_tables(self._mapped(i).slice(done[i], counts[i]) for i in pieces[counts > 0])
            yield group.take(pa.array(np.argsort(group[self._key].to_numpy(), kind="stable")))
            done += counts

    def _mapped(self, piece: int) -> pa.Table:
        return pa.ipc.open_file(pa.memory_map(self._file(piece))).read_all()

    def _file(self, piece: int) -> str:
        return str(self._folder / f"{piece}.arrow")
