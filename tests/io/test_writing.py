"""Files appear whole, show their damage, and leave nothing behind."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from crowdsource_core.catalog.files import read_catalog, write_catalog
from crowdsource_core.catalog.provenance import with_provenance
from crowdsource_core.errors import InputError
from crowdsource_core.io.atomic import sweep, written_atomically

TABLE = with_provenance(
    pa.table({"ra": np.arange(50.0), "flux": np.linspace(1, 2, 50, dtype="f4")}), {"a": 1}
)
WRITER = """
import sys, pathlib
from crowdsource_core.io.atomic import written_atomically
with written_atomically(pathlib.Path(sys.argv[1])) as partial:
    partial.write_text("half")
    print(flush=True)
    input()
"""


def test_no_flipped_bit_of_a_parquet_catalog_changes_what_is_read(tmp_path):
    write_catalog(TABLE, path := tmp_path / "t.parquet")
    sound, refused = path.read_bytes(), 0
    for place in range(len(sound)):
        path.write_bytes(sound[:place] + bytes([sound[place] ^ 1 << place % 8]) + sound[place + 1 :])
        try:
            table = read_catalog(path)
            assert table.equals(TABLE) and table.schema.metadata == TABLE.schema.metadata
        except InputError:
            refused += 1
    assert refused > len(sound) - 50  # the rest are in the checksum's own label


def test_a_flipped_bit_of_a_fits_catalog_is_named(tmp_path):
    write_catalog(TABLE, path := tmp_path / "t.fits")
    content = bytearray(path.read_bytes())
    content[2 * 2880 + 100] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"t.fits: .*checksum"):
        read_catalog(path)


def test_a_catalog_that_another_program_wrote_again_still_opens(tmp_path):
    write_catalog(TABLE, path := tmp_path / "t.parquet")
    pq.write_table(pq.ParquetFile(path).read()[:7], tmp_path / "part.parquet")
    assert read_catalog(tmp_path / "part.parquet").equals(TABLE[:7])


def test_a_killed_writers_file_goes_with_the_next_but_a_live_ones_stays(tmp_path):
    def writer(name):
        process = subprocess.Popen(
            [sys.executable, "-c", WRITER, tmp_path / name], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        process.stdout.readline()
        return process

    with writer("live") as live, writer("killed") as killed:
        killed.kill()
        killed.wait()
        others = ".of-0.3.0.fits.0123abcd.partial", ".elsewhere.00000000-0123abcd.partial", ".mine.partial"
        for name in others:
            (tmp_path / name).touch()
        with written_atomically(tmp_path / "next") as partial:
            partial.write_text("whole")
        live.communicate(b"\n")
    sweep(tmp_path)
    assert {file.name for file in tmp_path.iterdir()} == {"live", "next", *others[1:]}
