"""The memory that a worker has freed but still holds."""

import psutil

from crowdsource_core.heap import trim_heap

_MODEST = 600e6  # bytes: above what a worker keeps between tiles at full depth, so those reuse its heap


def release_freed_memory(beyond: float = _MODEST) -> None:
    """Before a task makes large arrays, which may not fit the holes that small ones have left.

    Only a process that has grown `beyond` a size does so, because it must then fault the pages in again.
    """
    if psutil.Process().memory_info().rss > beyond:
        trim_heap()
