import numpy as np
import pytest
from hats.io.file_io import read_fits_image

from flows.merge.metadata import write_properties, write_sky_maps
from flows.merge.partitions import CELL_ORDER, Layout
from flows.store.run_folder import RunFolder

CELLS = 12 * 4**CELL_ORDER


def test_a_sky_map_is_written_wherever_it_lay_in_its_message(tmp_path):
    rows = np.frombuffer(bytearray(8 * CELLS + 3), np.int64, offset=3)
    rows[[5, 70_000]] = 11, 12
    assert not rows.flags.aligned
    write_sky_maps(tmp_path, Layout([], rows, {}))
    for name in ("skymap.fits", "point_map.fits"):
        np.testing.assert_array_equal(read_fits_image(tmp_path / "objects" / name), rows)


def test_a_catalog_that_lost_rows_is_refused(tmp_path):
    layout = Layout([], np.array([3, 4]), {})
    with pytest.raises(RuntimeError, match="wrote 6 rows, but counted 7"):
        write_properties(RunFolder(tmp_path), tmp_path, layout, {"objects": {"0-4": 2, "0-5": 4}}, {})
