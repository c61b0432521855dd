"""How a worker's task reads coadds from a URL."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from distributed import get_worker, rejoin, secede

from crowdsource_core.io.remote_errors import Unavailable
from crowdsource_core.unwise.coadds.files import is_remote
from flows.tiles.attempt import Attempt

_LONGEST_PAUSE = 10.0  # seconds; a longer wait is the whole run's business
_last_outage: dict[str, Unavailable] = {}
_turns: dict[int, threading.Semaphore] = {}


@contextmanager
def downloads_of(attempt: Attempt, *, only_reads: bool = False) -> Iterator[None]:
    """Give a block the attempt's download policy. One that `only_reads` frees the processor meanwhile."""
    if not is_remote(attempt.recipe.coadds):
        yield
        return
    from crowdsource_core.io.remote import DownloadPolicy, downloading

    with _beside_the_fits() if only_reads else nullcontext():
        # Tiles are already queued on this worker when it meets an outage, and must not ask in their turn.
        if error := _last_outage.get(attempt.spell):
            raise error.with_traceback(None)
        try:
            with downloading(DownloadPolicy(_LONGEST_PAUSE, attempt.cache)):
                yield
        except Unavailable as outage:
            _last_outage.clear()
            _last_outage[attempt.spell] = outage
            raise


@contextmanager
def _beside_the_fits() -> Iterator[None]:
    """Give the worker's thread to other tasks. It still downloads only as many tiles as it has threads."""
    try:
        threads = get_worker().state.nthreads
    except ValueError:  # not on a worker
        yield
        return
    secede()
    try:
        with _turns.setdefault(threads, threading.Semaphore(threads)):
            yield
    finally:
        rejoin()
