"""The ways to name a set of tiles."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from crowdsource_core.errors import InputError
from crowdsource_core.unwise.grid import tile_frame, tile_ids
from flows.files import read_text

_WORD = re.compile(r"""[^\s,;|"'\ufeff\u200b]+""")
_LIKE_IDS = re.compile(r"\d+[pm]\d+|.*[,;].*", re.IGNORECASE)
_ID = re.compile(r"\d{4}[pm]\d{3}")
# An id with a slip in it, but not a number such as 1497.015 or 1234e005.
_SLIP = re.compile(r"\w?\d{2,5}[pm]\w{2,4}|\w{3,4}[pm]\d{2,4}|\d{4}[a-df-z]\d{3}")
_COLUMNS = ("coadd_id", "coaddid", "tile_id", "tileid", "tile", "tiles", "id", "name")
_TABLE_STARTS = (b"SIMPLE  =", b"PAR1", b"\x1f\x8b", b"<?xml", b"<VOTABLE")

Entry = tuple[str, str]
"""Where in a file a word stands, and the word."""


def select_tiles(spec: str | os.PathLike[str] | Iterable[str]) -> list[str]:
    """The sorted ids meant by "all", "id,id,…", a list of ids, or the path of a file of ids."""
    if isinstance(spec, os.PathLike) or (isinstance(spec, str) and names_a_file(spec)):
        return _read_tile_list(Path(spec))
    if spec in ("all", "ALL"):
        return tile_ids()
    tiles = set(map(_checked, _WORD.findall(spec) if isinstance(spec, str) else spec))
    if not tiles:
        raise InputError("no tiles were named")
    return sorted(tiles)


def names_a_file(spec: str) -> bool:
    if spec in ("all", "ALL") or not spec.strip():
        return False
    is_ids = _LIKE_IDS.fullmatch(spec.strip()) or _SLIP.fullmatch(spec.strip().lower())
    return "/" in spec or not is_ids or (not _ID.fullmatch(spec.lower()) and os.path.isfile(spec))  # noqa: PTH113


def _read_tile_list(path: Path) -> list[str]:
    tiles = set()
    for place, word in _table_entries(path) if _is_table(path) else _text_entries(read_text(path)):
        try:
            tiles.add(_checked(word))
        except InputError as error:
            raise InputError(f"{path}, {place}: {error}") from None
    if not tiles:
        raise InputError(f"{path}: lists no tiles")
    return sorted(tiles)


def _checked(word: str) -> str:
    return tile_frame(word.strip().lower()[:40]).tile


def _is_table(path: Path) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(9).startswith(_TABLE_STARTS)


def _table_entries(path: Path) -> Iterator[Entry]:
    from crowdsource_core.table_files import TableFile  # astropy is slow to import

    file = TableFile(path, *_COLUMNS)
    with_ids = [
        name for name in file.names if file.is_text(name) and any(map(_looks_like_id, file.texts(name)[:9]))
    ]
    column = next((name for name in _COLUMNS if name in with_ids), next(iter(with_ids), _COLUMNS[0]))
    return ((file.place(row), word) for row, word in enumerate(file.texts(column)) if word)


def _text_entries(text: str) -> Iterator[Entry]:
    """The ids in a list or a table. Below any titles and header, every line must have one."""
    lines = [(number, line.partition("#")[0].lower()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if _WORD.search(line)]
    start = _first_row([_WORD.findall(line) for _, line in lines])
    above = [line for _, line in lines[:start]]
    column = _column_of_ids(above, lines[start][1]) if start < len(lines) else None
    for number, line in lines[start:]:
        if line in above:
            continue
        words = _WORD.findall(line)
        ids = list(filter(_looks_like_id, words))
        if column is not None and len(ids) > 1 and len(cells := _cells(line)) > column:
            ids = _WORD.findall(cells[column])
        yield from ((f"line {number}", word) for word in ids or words[:1])


def _first_row(lines: list[list[str]]) -> int:
    def is_prose(words: list[str]) -> bool:
        return len(words) > 2 and not _looks_like_id(words[0])

    with_ids = [index for index, words in enumerate(lines) if any(map(_looks_like_id, words))]
    if not with_ids:
        return 0
    # A title may mention a tile. Then a header follows it, or rows that begin with their ids.
    first, second = with_ids[0], with_ids[1] if len(with_ids) > 1 else None
    if second and is_prose(lines[first]):
        has_header = any(word in _COLUMNS for words in lines[first + 1 : second] for word in words)
        if has_header or _looks_like_id(lines[second][0]):
            first = second
    # So many digits alone on a line are a spoilt id, not a title.
    while (
        first
        and len(lines[first - 1]) == 1
        and re.fullmatch(r"\w{0,2}\d{3,}\w?\d{2,}\w?", lines[first - 1][0])
    ):
        first -= 1
    return first


def _column_of_ids(above: list[str], first_row: str) -> int | None:
    cells = _cells(first_row)
    for header in map(_cells, reversed(above)):
        for column in (header.index(name) for name in _COLUMNS if name in header and len(header) > 1):
            if column < len(cells) and _looks_like_id(cells[column]):
                return column
    return None


def _cells(line: str) -> list[str]:
    delimiter = next((mark for mark in ";\t|," if mark in line), None)
    return [cell.strip(" \"'") for cell in line.strip(" |").split(delimiter)]


def _looks_like_id(word: str) -> bool:
    return _SLIP.fullmatch(word.strip().lower()) is not None
