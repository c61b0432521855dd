"""The sheets of an Excel workbook, as the text that it would save."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from crowdsource_core.limits import LARGEST_TABLE

_OTHER_KIND = "it is no .xlsx workbook: save it as one, or as CSV"


def is_workbook(content: bytes) -> bool:
    """Whether a file starts as a zip file does, or as Excel's older format does."""
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheets(content: bytes) -> Iterator[list[str]]:
    """The lines of each visible sheet, with tabs between cells. A fault is a ValueError."""
    import openpyxl

    if not content.startswith(b"PK"):
        raise ValueError(f"as an .xls or one with a password, {_OTHER_KIND}")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = archive.infolist()
        if not any(part.filename.startswith("xl/") and part.filename.endswith(".xml") for part in parts):
            raise ValueError(_OTHER_KIND)
        if sum(part.file_size for part in parts) > LARGEST_TABLE:
            raise ValueError(f"unpacked, it is over the limit of {LARGEST_TABLE // 10**9} GB")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        with closing(book):
            yield from (_lines(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible")
    except ValueError:
        raise
    except Exception as error:  # the zip, the XML and openpyxl each have their own
        raise ValueError(f"the workbook is damaged: {error}") from None


def _lines(sheet: Any) -> list[str]:
    sheet.reset_dimensions()  # some programs state them wrongly
    with warnings.catch_warnings(action="ignore"):
        rows = [list(map(_text, row)) for row in sheet.iter_rows(values_only=True)]
    width, text = max(map(len, rows), default=0), io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        row and row + [""] * (width - len(row)) for row in rows
    )
    return text.getvalue().split("\n")


def _text(cell: Any) -> str:
    """A cell as it was typed. Excel takes 10:00:30 for a time, and 45:30:00 for a duration."""
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        return f"{'-' * (cell.days < 0)}{minutes // 60:.0f}:{minutes % 60:.0f}:{seconds:.6f}"
    return "" if cell is None else str(cell).replace("\r\n", "\n").replace("\r", "\n")
