"""The ways to name a set of tiles."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from crowdsource_core.errors import InputError
from crowdsource_core.unwise.grid import tile_frame, tile_ids
from flows.files import read_text

_WORD = re.compile(r"""[^\s,;"'\ufeff\u200b]+""")
_LIKE_IDS = re.compile(r"\d+[pm]\d+|.*,.*", re.IGNORECASE)


def select_tiles(spec: str | os.PathLike[str] | Iterable[str]) -> list[str]:
    """The sorted ids meant by "all", "id,id,…", a list of ids, or the path of a file of ids."""
    if isinstance(spec, os.PathLike) or (isinstance(spec, str) and names_a_file(spec)):
        return _read_tile_list(Path(spec))
    if spec == "all":
        return tile_ids()
    tiles = _checked(_WORD.findall(spec) if isinstance(spec, str) else spec)
    if not tiles:
        raise InputError("no tiles were named")
    return sorted(tiles)


def names_a_file(spec: str) -> bool:
    return spec != "all" and ("/" in spec or not _LIKE_IDS.fullmatch(spec.strip())) and bool(spec.strip())


def _read_tile_list(path: Path) -> list[str]:
    tiles: set[str] = set()
    for number, line in enumerate(read_text(path).split("\n"), 1):
        try:
            tiles |= _checked(_WORD.findall(line.partition("#")[0]))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if not tiles:
        raise InputError(f"{path}: lists no tiles")
    return sorted(tiles)


def _checked(words: Iterable[str]) -> set[str]:
    return {tile_frame(word.lower()[:40]).tile for word in words}
