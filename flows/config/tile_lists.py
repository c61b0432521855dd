"""The ways to name a set of tiles."""

import os
import re
import string
import warnings
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.unwise.grid.tiles import tile_frame, tile_ids
from flows.config.text import read_text

_WORD = re.compile(r"""[^\s,;|"'\ufeff\u200b]+""")
_LIKE_IDS = re.compile(r"\d+[pm]\d+(;.*)?|.*,.*", re.IGNORECASE)
_NEARLY_ID = re.compile(r"\d{3,5}[pm]\d{2,4}")
_DECIMAL = re.compile(r"[-+]?\d*[.e]\d+")
_COLUMNS = ("coadd_id", "coaddid", "tile_id", "tileid", "tile", "tiles", "id", "name")
_TABLE_STARTS = (b"SIMPLE  =", b"PAR1", b"\x1f\x8b", b"<?xml", b"<VOTABLE")

Entry = tuple[str, str]
"""Where in a file a word stands, and the word."""

TileSpec = str | os.PathLike[str] | Iterable[str]


def select_tiles(spec: str | os.PathLike[str] | Iterable[str]) -> list[str]:
    """The sorted ids meant by "all", "id,id,…", a list of ids, or the path of a file of ids.

    Example:
        >>> select_tiles("1512p015,1497p015")
        ['1497p015', '1512p015']
    """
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
    return "/" in spec or not (_LIKE_IDS.fullmatch(spec.strip()) or _looks_like_id(spec))


def _read_tile_list(path: Path) -> list[str]:
    tiles = set()
    for place, word in _table_entries(path) if _is_table(path) else _text_entries(path):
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
    from crowdsource_core.io.table_files import read_user_table

    file = read_user_table(path, *_COLUMNS)
    with_ids = [
        name for name in file.names if file.is_text(name) and any(map(_looks_like_id, file.texts(name)[:9]))
    ]
    column = next((name for name in _COLUMNS if name in with_ids), next(iter(with_ids), _COLUMNS[0]))
    return ((file.place(row), word) for row, word in enumerate(file.texts(column)) if word)


def _text_entries(path: Path) -> Iterator[Entry]:
    """The ids in a list or a table. Below any titles and header, every line must have one."""
    lines = [
        (number, line.partition("#")[0].lower()) for number, line in enumerate(read_text(path).split("\n"), 1)
    ]
    lines = [(number, line) for number, line in lines if _WORD.search(line)]
    start = _first_row([_words(line) for _, line in lines])
    for number, line in lines[:start]:
        if ignored := next(filter(_looks_like_id, _words(line)), None):
            message = f"{path}, line {number}: taken for a title, so {ignored} is left out (start it with #)"
            warnings.warn(message, InputWarning, stacklevel=2)
    above = [line for _, line in lines[:start]]
    column = _column_of_ids(above, lines[start][1]) if start < len(lines) else None
    width = len(_cells(lines[start][1])) if column is not None else 0
    for number, line in lines[start:]:
        if line in above:
            continue
        words = _words(line)
        ids = list(filter(_looks_like_id, words))
        if column is not None and len(ids) > 1 and len(cells := _cells(line)) == width:
            ids = _WORD.findall(cells[column])
        yield from ((f"line {number}", word) for word in ids or words[:1])


def _first_row(lines: list[list[str]]) -> int:
    def is_prose(words: list[str]) -> bool:
        return sum(not _looks_like_id(word) for word in words) > 1 and not _looks_like_id(words[0])

    with_ids = [index for index, words in enumerate(lines) if any(map(_looks_like_id, words))]
    if not with_ids:
        return 0
    # A title may mention a tile. Then a header follows it, or rows that begin with their ids.
    first, second = with_ids[0], with_ids[1] if len(with_ids) > 1 else None
    if second and is_prose(lines[first]):
        has_header = any(word in _COLUMNS for words in lines[first + 1 : second] for word in words)
        if has_header or _looks_like_id(lines[second][0]):
            first = second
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


def _words(line: str) -> list[str]:
    """The words of a line. An id with a space in it is kept as one word, to be refused."""
    return [line.strip()] if re.fullmatch(r"\d+\s*[pm]\s*\d+", line.strip()) else _WORD.findall(line)


def _looks_like_id(word: str) -> bool:
    """An id, or one slip of the keys from one; but not a number such as 1497.015."""
    word = word.strip().lower()
    if _NEARLY_ID.fullmatch(word.replace(" ", "")):
        return True
    if not 7 <= len(word) <= 9 or sum(map(str.isdigit, word)) < 6 or _DECIMAL.fullmatch(word):
        return False
    keys = ["", "p", "m", *string.digits]
    return any(word[:i] + key + word[i + cut :] in _ids() for i in range(9) for cut in (0, 1) for key in keys)


@cache
def _ids() -> set[str]:
    return set(tile_ids())
