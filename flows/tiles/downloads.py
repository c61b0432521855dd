"""How a worker's task reads coadds from a URL."""

from collections.abc import Iterator
from contextlib import contextmanager

from crowdsource_core.io.remote_errors import Unavailable
from crowdsource_core.unwise.coadds.files import is_remote
from flows.tiles.attempt import Attempt

_LONGEST_PAUSE = 10.0  # seconds; a longer wait is the whole run's business
_last_outage: dict[str, Unavailable] = {}


@contextmanager
def downloads_of(attempt: Attempt) -> Iterator[None]:
    if not is_remote(attempt.recipe.coadds):
        yield
        return
    from crowdsource_core.io.remote import Manner, downloading

    # Tiles are already queued on this worker when it meets an outage, and must not ask in their turn.
    if error := _last_outage.get(attempt.spell):
        raise error.with_traceback(None)
    try:
        with downloading(Manner(_LONGEST_PAUSE, attempt.cache)):
            yield
    except Unavailable as outage:
        _last_outage.clear()
        _last_outage[attempt.spell] = outage
        raise
