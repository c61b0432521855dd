"""Tables as plain text: the header among any titles, the line of units, and the rows among any comments."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from astropy.table import Column

from .user_table import BLANKS, UserTable, bare

Keys = Mapping[str, str]
"""The spellings of the column by which a header is known, under their bare names."""

LINES_BEFORE_HEADER = 2000
_DELIMITERS = ",;\t| "
_UNIT = re.compile(r"""[\[("]?(deg(rees?)?|rad(ians?)?|h|hours?|hourangle|[hd]:m:s)[\])"]?""", re.IGNORECASE)
_NUMBER = re.compile(r"[-+−]?\d*[.,]?\d+([eE][-+]?\d+)?")
_VALUE = re.compile(r"[-+−]?\.?\d[\d.,:hdmspeE°′″'\" +-]*")  # a number, an angle or the id of a tile
_TAB_OR_QUOTED = re.compile(r'("[^"]*")|\t')
_KEYWORD = re.compile(r"(?i)[#\\\s]*(equinox|coosys(?: \S+)?|[\w ]+?(?=\s*[=:]))\s*[=:]?\s*['\"]?([^'\"]*)")
_ID_NAME = re.compile(r"id$|name|^id|source|obj|target|star|label|desig|^n(o|r|um|umber)$")
_VIZIER_COLUMN = re.compile(r"#Column\s+(\S+)\s+\(\S+\)\s+(.*)")


def read_delimited(name: str, lines: list[str], keys: Keys, delimiters: str = _DELIMITERS) -> UserTable:
    """Read a table from lines of text. A fault is a ValueError."""
    start, delimiter, names = _find_header(lines, keys, delimiters)
    key = next(i for i, each in enumerate(names) if bare(each) in keys)
    rows: list[list[str]] = []
    line_numbers, units = [], [""] * len(names)
    for number, cells in body_rows(lines[start + 1 :], delimiter, names, key):
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise ValueError(
                f"line {start + 1 + number} has {len(cells)} values, but the header has {len(names)}"
            )
        if not rows and _UNIT.fullmatch(cells[key]):  # as VizieR writes, with a rule below it
            units = [re.sub(r'^[\[("](.*)[\])"]$', r"\1", cell) for cell in cells]
        elif rows or "".join(cells).strip("-="):
            rows.append(cells[: len(names)])
            line_numbers.append(start + 1 + number)
    cells_by_column = np.array(rows, object).reshape(len(rows), len(names)).T
    described = {found[1]: found[2] for found in map(_VIZIER_COLUMN.match, lines[:start]) if found}
    columns = {
        each: Column(cells_by_column[i], description=described.get(each), meta={"unit": units[i]})
        for i, each in enumerate(names)
        if each and i == names.index(each)
    }
    # Positions always have decimals, so they show whether a comma is a decimal mark or groups thousands.
    decimal_comma = any("," in cell for cell in cells_by_column[key][:100]) or any(
        re.fullmatch(r"\d{4,},\d+", cell)
        for row in rows[:100]
        for cell in row  # no grouping looks so
    )
    return UserTable(
        name, columns, keywords_in(lines[:start]), lines=line_numbers, decimal_comma=decimal_comma
    )


def keywords_in(lines: Sequence[str]) -> dict[str, str]:
    """The settings in the lines above a header, such as `# equinox = B1950`."""
    return {
        re.sub(r"(?i)^coosys .*", "coosys", found[1]): found[2].strip()
        for found in map(_KEYWORD.match, lines)
        if found
    }


def has_header(lines: list[str], keys: Keys, delimiters: str) -> bool:
    return bool(_headers(lines, keys, delimiters))


def body_rows(
    lines: list[str], delimiter: str, names: list[str], key: int
) -> Iterator[tuple[int, list[str]]]:
    """The rows below a header, with their lines' numbers from 1.

    A line that starts with # is a comment, unless it is a whole row whose id starts so.
    """
    first = next(
        (cells[0] for _, cells in _rows(lines[:1000], delimiter) if _is_whole(cells, names, key)), ""
    )
    starts_with_ids = key > 0 and bool(_ID_NAME.search(bare(names[0])) or not _NUMBER.fullmatch(first))

    def is_row(cells: list[str]) -> bool:
        is_marked = cells[0].lower() not in BLANKS and (
            not starts_with_ids or (cells[0], delimiter) == ("#", " ")
        )
        return _is_whole(cells, names, key) and not is_marked

    return (row for row in _rows(lines, delimiter, is_row) if any(row[1]) and row[1] != names)


def _is_whole(cells: list[str], names: list[str], key: int) -> bool:
    has_width = len(cells) >= len(names) and not any(cells[len(names) :])
    return has_width and (cells[key].lower() in (*BLANKS, "nan") or bool(_VALUE.fullmatch(cells[key])))


def _headers(lines: list[str], keys: Keys, delimiters: str) -> list[tuple[int, str, list[str]]]:
    """Each line that could be the header: its index in `lines`, the delimiter, and the column names."""
    return [
        (index, delimiter, names)
        for index, line in enumerate(lines[:LINES_BEFORE_HEADER])
        if any(map(bare(line).__contains__, keys))
        for delimiter in delimiters
        for _, names in _rows([line.lstrip("# ")], delimiter)
        if _is_header(names, keys)
    ]


def _is_header(cells: list[str], keys: Keys) -> bool:
    """Whether a line is the header. A row may have the key for its id, but its other cells are numbers."""
    is_named = len(cells) > 1 and any(bare(cell) in keys for cell in cells)
    return is_named and not any(map(_VALUE.fullmatch, cells[1:3]))


def _find_header(lines: list[str], keys: Keys, delimiters: str) -> tuple[int, str, list[str]]:
    candidates = _headers(lines, keys, delimiters)
    # A title or comment may mention the key too; the true header has as many values as the line below it.
    for index, delimiter, names in candidates:
        key = next(i for i, name in enumerate(names) if bare(name) in keys)
        _, below = next(body_rows(lines[index + 1 : index + 50], delimiter, names, key), (0, []))
        if (
            len(below) >= len(names)
            and not _is_header(below, keys)
            and (index + 1, delimiter) not in {found[:2] for found in candidates}
        ):
            return index, delimiter, names
    for index, delimiter, names in candidates:
        if delimiter != " " or not re.search("[,;|]", lines[index]):  # or the key is only a word of a name
            return index, delimiter, names
    if lines and (only := lines[0].strip('#" \r')) and bare(only) in keys and "," not in only:
        return 0, ",", [only]  # a list of ids
    raise ValueError(f"no header line names a column {next(iter(keys.values()))!r}")


def _rows(
    lines: list[str], delimiter: str, is_row: Callable[[list[str]], bool] = lambda cells: False
) -> Iterator[tuple[int, list[str]]]:
    """The trimmed cells of each line, numbered from 1. One that starts with # has none unless `is_row`."""
    last = number = 0

    def split(texts: Iterator[str] | list[str]) -> Iterator[list[str]]:
        for cells in csv.reader(texts, delimiter=delimiter, skipinitialspace=True):
            yield [cell.strip() for cell in cells]

    def fed() -> Iterator[str]:
        nonlocal number
        for number, line in enumerate(lines, 1):
            is_start = number == last + 1  # and not the rest of a quoted value
            line = (
                _TAB_OR_QUOTED.sub(lambda found: found[1] or " ", line).strip() if delimiter == " " else line
            )
            is_comment = is_start and line.lstrip().startswith("#") and not is_row(next(split([line])))
            yield "\n" if is_comment else f"{line}\n"

    for cells in split(fed()):
        # A quoted value may go on to the next line. One that swallows whole rows comes of a stray quote.
        if number > last + 1 and any(_has_row(cell, delimiter, len(cells)) for cell in cells):
            raise ValueError(f"a quote is not closed on the line of {cells[0][:20]!r}")
        last = number
        yield number, cells


def _has_row(cell: str, delimiter: str, width: int) -> bool:
    parts = [line.split(delimiter) for line in cell.split("\n")]
    return len(parts) > 1 and any(
        len(each) >= width and any(map(_VALUE.fullmatch, each[1:])) for each in parts
    )
