"""The errors and warnings that users can act on."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_PROBE = 2**16  # bytes; more than a block of any disk


class InputError(ValueError):
    """Input that will fail again if retried. The message is one line, naming the file and the cause."""


class InputWarning(UserWarning):
    """Input that can be used, but gives a poorer result than it might."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The end of a message that names the nearest known word, if any is near."""
    nearest = get_close_matches(word, list(known), 1, 0.5)
    return f"; did you mean {nearest[0]}?" if nearest else ""


@contextmanager
def writing(path: Path, shown: Path | None = None) -> Iterator[None]:
    """Name the file, or `shown` in its place, in the error of a block that finds no room to write it."""
    try:
        yield
    except OSError as error:
        cause = error.errno or _cause_of_short_write(path)
        if cause and (error.filename == str(path) or (cause in NO_ROOM and not error.filename)):
            raise OSError(cause, os.strerror(cause), str(shown or path)) from error
        raise


def _cause_of_short_write(path: Path) -> int | None:
    """The number of the error behind a short write, which NumPy and astropy report without it."""
    try:
        with path.open("ab") as file:
            file.write(bytes(_PROBE))
    except OSError as error:
        return error.errno if error.errno in NO_ROOM else None
    return None
