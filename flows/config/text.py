"""Reading the files that people write."""

from contextlib import suppress
from pathlib import Path

from crowdsource_core.errors import InputError
from crowdsource_core.io.text import decode_text

LARGEST_TEXT = 4_000_000  # bytes; a list of every tile takes 164,160


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_TEXT + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(content) > LARGEST_TEXT:
        raise InputError(f"{path}: larger than {LARGEST_TEXT // 10**6} MB, so not a tile list or settings")
    with suppress(UnicodeError):
        if "\0" not in (text := decode_text(content)):
            return text
    raise InputError(f"{path}: not a text file (if it is one, save it as UTF-8)")
