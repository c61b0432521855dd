from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from flows.merge.sorting import SortedOnDisk

PIECES = st.lists(st.lists(st.tuples(st.integers(0, 9), st.booleans()), min_size=1), min_size=1, max_size=5)


@given(PIECES, st.integers(1, 7))
def test_the_groups_are_a_stable_sort_of_the_chosen_rows(pieces, size):
    pieces[0].append((5, True))
    expected = []
    with TemporaryDirectory() as folder:
        rows = SortedOnDisk(Path(folder, "rows"), "key")
        for number, piece in enumerate(pieces):
            table = [{"key": key, "name": f"{number}-{row}"} for row, (key, _) in enumerate(piece)]
            rows.add(pa.Table.from_pylist(table), chosen := np.array([is_in for _, is_in in piece]))
            expected += [table[row] for row in np.flatnonzero(chosen)]
        groups = list(rows.groups(size))
    assert {len(group) for group in groups[:-1]} <= {size}
    assert pa.concat_tables(groups).to_pylist() == sorted(expected, key=lambda row: row["key"])
