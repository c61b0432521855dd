"""Two commands timed in turn meet the same machine: a virtual one's speed may drift by a fifth in minutes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import psutil


@contextmanager
def children_paused() -> Iterator[None]:
    with ExitStack() as paused:
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                process.suspend()
                paused.callback(_resume, process)
        yield


def _resume(process: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        process.resume()
