import numpy as np
import pyarrow as pa
import pytest

from crowdsource_core.catalog.arrow import to_arrow, to_numpy


@pytest.mark.parametrize("kind", ["bool", "uint8", "int64", "float32", "float64"])
@pytest.mark.parametrize("lengths", [(), (0,), (11,), (9, 0, 5)], ids=str)
def test_columns_convert_as_arrow_itself_converts_them(kind, lengths):
    pieces = [np.random.default_rng(n).integers(3, size=2 * n).astype(kind)[::2] for n in lengths]
    assert list(map(to_arrow, pieces)) == list(map(pa.array, pieces))
    column = pa.chunked_array(pieces, pa.type_for_alias(kind)).slice(1)
    np.testing.assert_array_equal(to_numpy(column), column.to_numpy(), strict=True)
