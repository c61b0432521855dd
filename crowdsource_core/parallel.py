"""Fitting the parts of an image on several cores."""

import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_may_fork = ContextVar("may_fork", default=False)


@contextmanager
def forking() -> Iterator[None]:
    """For a program that owns its process. Threads gain little: the Python between kernels takes turns."""
    token = _may_fork.set(True)
    try:
        yield
    finally:
        _may_fork.reset(token)


@contextmanager
def delegating(
    load: Callable[[], Callable[..., Generator[T, None, None]]], cores: int
) -> Iterator[Callable[..., Iterator[T]]]:
    """For one call of a generator that is slow to load. With a spare core, another process does both."""
    if cores > 1 and _can_fork() and hasattr(os, "memfd_create"):
        from .deputy import deputy

        with deputy(load) as call:
            yield call
    else:
        with ExitStack() as stack:
            yield lambda *arguments: stack.enter_context(closing(load()(*arguments)))


def map_on_cores(fit: Callable[[Any], T], items: Sequence[Any], cores: int) -> list[T]:
    with each_on_cores(fit, items, cores) as results:
        return list(results)


@contextmanager
def each_on_cores(fit: Callable[[Any], T], items: Sequence[Any], cores: int) -> Iterator[Iterator[T]]:
    """The results in order, each as soon as it is ready. Other cores start at once, and go on meanwhile."""
    cores = min(cores, len(items))
    if cores <= 1:
        yield map(fit, items)
    elif _can_fork():
        from .forks import with_children  # every command imports this file, and few need multiprocessing

        with with_children(fit, items, cores - 1) as results:
            yield results
    else:
        from concurrent.futures import ThreadPoolExecutor

        threads = ThreadPoolExecutor(cores)
        try:
            yield threads.map(fit, items)
        finally:
            threads.shutdown(cancel_futures=True)


def _can_fork() -> bool:
    return _may_fork.get() and sys.platform == "linux" and threading.active_count() == 1
