"""The errors and warnings that users can act on."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that will fail again if retried. The message is one line, naming the file and the cause."""


class InputWarning(UserWarning):
    """Input that can be used, but gives a poorer result than it might."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The end of a message that names the nearest known word, if any is near."""
    nearest = get_close_matches(word, list(known), 1, 0.5)
    return f"; did you mean {nearest[0]}?" if nearest else ""
