"""Symbolic links that lead nowhere."""

import os
from pathlib import Path

from crowdsource_core.errors import InputError


def check_links(path: Path) -> None:
    """Refuse an absent path that goes through a link to nothing, such as a disk that is not mounted."""
    for part in (path, *path.parents):
        if os.access(part, os.F_OK):
            return
        if os.path.islink(part):  # noqa: PTH114 (Path's own raises if the folder is closed to us)
            raise InputError(f"{part}: a link to nothing (it leads to {part.readlink()})")
