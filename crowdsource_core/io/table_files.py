"""Reading a user's table, in whatever format it was saved."""

import csv
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io import fits, votable
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from crowdsource_core.errors import InputError
from crowdsource_core.limits import LARGEST_TABLE, check_row_count

from .delimited import LINES_BEFORE_HEADER, Keys, body_rows, has_header, keywords_in, read_delimited
from .links import check_links
from .text import decode_text
from .user_table import UserTable, bare
from .workbooks import is_workbook, sheets

_FRAME_CARDS = "EQUINOX", "RADESYS", "RADECSYS"
_TOO_LARGE = f"it is over the limit of {LARGEST_TABLE // 10**9} GB"


def read_user_table(path: Path, key: str, *synonyms: str) -> UserTable:
    """Read a FITS, Parquet, CSV, ECSV, VOTable, IPAC or .xlsx table, perhaps gzipped.

    In plain text and in a workbook, the header is the first line that has a column called `key` or a synonym.
    """
    check_links(path)
    try:
        with warnings.catch_warnings(action="ignore", category=AstropyWarning):  # about units and style
            return _parse(str(path), _read(path), {bare(spelling): spelling for spelling in (key, *synonyms)})
    except InputError:
        raise
    except UnicodeError:
        raise InputError(f"{path}: cannot read the table (if it is text, save it as UTF-8)") from None
    except (OSError, EOFError, ValueError, LookupError, TypeError, csv.Error, zlib.error) as error:
        cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0]
        raise InputError(f"{path}: cannot read the table ({cause})") from None


def _read(path: Path) -> bytes:
    """The bytes of a file, gunzipped. Their number is known before they are kept."""
    if path.stat().st_size > LARGEST_TABLE:
        raise ValueError(_TOO_LARGE)
    content = path.read_bytes()
    if not content.startswith(b"\x1f\x8b"):
        return content
    with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
        while stream.read(2**24):
            if stream.tell() > LARGEST_TABLE:
                raise ValueError(_TOO_LARGE)
    return gzip.decompress(content)


def _parse(name: str, content: bytes, keys: Keys) -> UserTable:
    if content.startswith(b"PAR1"):
        return _from_parquet(name, content)
    if content.startswith(b"SIMPLE  ="):
        return _from_fits(name, content)
    if is_workbook(content):
        for lines in sheets(content):
            if has_header(lines, keys, "\t"):
                return read_delimited(name, lines, keys, "\t")
        raise ValueError(f"no sheet of the workbook names a column {next(iter(keys.values()))!r}")
    declared = re.match(rb"(?i)<\?xml[^>]*encoding=.((?:iso|windows)[\w-]+)", content)
    text = content.decode(declared[1].decode()) if declared else decode_text(content)
    if text.lstrip().startswith("<"):
        return _from_votable(name, text)
    check_row_count(name, text.count("\n") - LINES_BEFORE_HEADER)
    lines = text.split("\n")
    if text.lstrip().startswith("# %ECSV"):
        return _from_ecsv(name, lines, keys)
    if re.match(r"#\s+1\s+[A-Z_0-9]+\s.*\n#\s+\d+\s+[A-Z]", text):
        return _from_astropy(name, Table.read(lines, format="ascii.sextractor"))
    start = next((i for i, line in enumerate(lines[:LINES_BEFORE_HEADER]) if line.startswith("|")), None)
    if start is not None and _is_ipac(lines[start : start + 50]):
        rows = [line for line in lines[start:] if line.strip() and not line.startswith(("#", "\\"))]
        return _from_astropy(name, Table.read(rows, format="ascii.ipac"), keywords_in(lines[:start]))
    return read_delimited(name, lines, keys)


def _from_astropy(name: str, table: Table, keywords: Mapping[str, Any] | None = None) -> UserTable:
    remarks = keywords_in([str(line) for line in np.ravel(table.meta.get("comments", []))])
    return UserTable(name, table.columns, {**remarks, **(keywords or {}), **table.meta})


def _from_parquet(name: str, content: bytes) -> UserTable:
    file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
    check_row_count(name, file.metadata.num_rows)
    if b"table_meta_yaml" in (file.schema_arrow.metadata or {}):  # where astropy keeps its units and frames
        return _from_astropy(name, Table.read(io.BytesIO(content), format="parquet"))
    return UserTable.in_memory(name, file.read())


def _from_fits(name: str, content: bytes) -> UserTable:
    with fits.open(io.BytesIO(content), character_as_bytes=True) as hdus:
        hdu = next((hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)), None)
        if hdu is None:
            raise ValueError("the FITS file has none")
        check_row_count(name, hdu.header["NAXIS2"])
        table = Table.read(hdu, astropy_native=True)
        for number, column in enumerate(hdu.columns, 1):
            if column.name in table.columns and (comment := hdu.header.get(f"TCOMM{number}")):
                table[column.name].info.description = comment
        return _from_astropy(
            name, table, {key: card for key, card in hdus[0].header.items() if key in _FRAME_CARDS}
        )


def _from_votable(name: str, text: str) -> UserTable:
    check_row_count(name, max(map(int, re.findall(r"nrows\s*=\s*.(\d+)", text)), default=0))
    file = votable.parse(io.BytesIO(re.sub(r"^\s*<\?xml.*?\?>", "", text).encode()))
    element = file.get_first_table()
    table = element.to_table(use_names_over_ids=True)
    systems = {
        system.ID: {"frame": system.system, "equinox": system.equinox, "epoch": system.epoch}
        for system in file.iter_coosys()
    }
    for field, column in zip(element.fields, table.itercols(), strict=True):
        column.meta.update(systems.get(field.ref, {}))
    return _from_astropy(name, table, next(iter(systems.values())) if len(systems) == 1 else None)


def _from_ecsv(name: str, lines: list[str], keys: Keys) -> UserTable:
    """Read ECSV. Astropy reads ids that start with # or have line breaks only from whole, quoted rows."""
    start = next((i for i, line in enumerate(lines) if line.strip() and not line.lstrip().startswith("#")), 0)
    delimiter = "," if any(re.match(r"#\s*delimiter:\s*.?,", line) for line in lines[:start]) else " "
    names = next(csv.reader(lines[start:], delimiter=delimiter))
    key = next((i for i, each in enumerate(names) if bare(each.rpartition(".")[2]) in keys), len(names) - 1)
    rows = (
        delimiter.join('"{}"'.format(cell.replace('"', '""')) for cell in cells)
        for _, cells in body_rows(lines[start + 1 :], delimiter, names, key)
    )
    return _from_astropy(name, Table.read([*lines[: start + 1], *rows], format="ascii.ecsv"))


def _is_ipac(lines: list[str]) -> bool:
    """Whether a table is IPAC's: its header has bars and at most four lines, and its rows have no bars."""
    return sum(line.startswith("|") for line in lines) <= 4 and lines[0].rstrip().endswith("|")
