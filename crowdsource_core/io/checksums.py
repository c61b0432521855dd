"""Parquet files that show when they are damaged.

Each page has Parquet's own checksum, which a read of a few columns verifies. Those leave out the footer and
the pages' headers, so the footer also holds a CRC-32 of the whole file. pyarrow is imported late, because
`status` needs only that one.
"""

from __future__ import annotations

import mmap
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.parquet as pq

_KEY = b"crowdsource.checksum"
_MARK = b"crc32 of this file: "
_BLANK = b"0" * 24  # eight digits of the CRC, and sixteen of where they stand
_PIECE = 2**22  # bytes


@contextmanager
def parquet_writer(path: Path, schema: pa.Schema, **options: Any) -> Iterator[pq.ParquetWriter]:
    import pyarrow.parquet as pq

    with pq.ParquetWriter(path, schema, write_page_checksum=True, **options) as writer:
        yield writer
        writer.add_key_value_metadata({_KEY: _MARK + _BLANK})
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        file.seek(at := content.rfind(_MARK) + len(_MARK))
        file.write(_seal(content, at))


def read_parquet(path: Path, columns: list[str] | None = None) -> pa.Table:
    """Read some or all of a file's columns. Damage is a ValueError, and an OSError is the disk's."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    with path.open("rb") as file:
        source: Any = file
        if columns is None:
            _is_sealed(content := file.read())
            source = pa.BufferReader(content)
        try:
            table = pq.ParquetFile(source, page_checksum_verification=True).read(columns, use_threads=False)
        except (OSError, pa.ArrowException) as error:
            if getattr(error, "errno", None) or isinstance(error, MemoryError):
                raise
            raise ValueError(" ".join(str(error).split())) from None
    metadata = {key: value for key, value in (table.schema.metadata or {}).items() if key != _KEY}
    return table.replace_schema_metadata(metadata or None)


def verify_parquet(path: Path) -> None:
    """Raise a ValueError if a file is damaged. One without our checksum, as before 0.4.0, is read through."""
    if not _is_sealed(path.read_bytes()):
        read_parquet(path)


def file_checksum(path: Path) -> int:
    """The CRC-32 of any file."""
    checksum = 0
    with path.open("rb") as file:
        while piece := file.read(_PIECE):
            checksum = zlib.crc32(piece, checksum)
    return checksum


def _is_sealed(content: bytes) -> bool:
    """Whether the file has our checksum; a ValueError if that is wrong."""
    if not content:
        raise ValueError("the file is empty")
    at = content.rfind(_MARK) + len(_MARK)
    stated = content[at : at + len(_BLANK)]
    if stated[8:] != b"%016x" % at:  # another program may have written the table again, with its metadata
        return False
    if stated != _seal(content, at):
        raise ValueError("its checksum is wrong")
    return True


def _seal(content: bytes | mmap.mmap, at: int) -> bytes:
    checksum = 0
    with memoryview(content) as view:
        for start in range(0, at, _PIECE):
            checksum = zlib.crc32(view[start : min(start + _PIECE, at)], checksum)
            if isinstance(content, mmap.mmap):  # or the whole file would count as the process's memory
                content.madvise(mmap.MADV_DONTNEED, start, _PIECE)
        return b"%08x%016x" % (zlib.crc32(view[at + len(_BLANK) :], checksum), at)
