"""Fitting the parts of an image on several cores."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

T = TypeVar("T")
U = TypeVar("U")

_QUICK_TURNS = 1e-4  # seconds for Python's lock to change hands: NumPy waits for it after every call
_may_fork = ContextVar("may_fork", default=False)


@contextmanager
def forking() -> Iterator[None]:
    """For a program that owns its process. Threads gain little: the Python between kernels takes turns."""
    token = _may_fork.set(True)
    try:
        yield
    finally:
        _may_fork.reset(token)


def side_by_side(first: Callable[[], T], second: Callable[[], U], cores: int) -> tuple[T, U]:
    """With a spare core the first runs in a thread. Only Ctrl-C leaves before that has ended."""
    if cores <= 1:
        return first(), second()
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            outcome.set_result(first())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=[work], daemon=True)
    with _quick_turns():
        thread.start()
        try:
            own = second()
        except Exception:
            thread.join()
            raise
        thread.join()
    return outcome.result(), own


@contextmanager
def _quick_turns() -> Iterator[None]:
    """It holds for the whole process, so only for a program that owns its own."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_QUICK_TURNS if _may_fork.get() else usual)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)


def map_on_cores(fit: Callable[[Any], T], items: Sequence[Any], cores: int) -> list[T]:
    with each_on_cores(fit, items, cores) as results:
        return list(results)


@contextmanager
def each_on_cores(fit: Callable[[Any], T], items: Sequence[Any], cores: int) -> Iterator[Iterator[T]]:
    """The results in order, each as soon as it is ready. Other cores start at once, and go on meanwhile."""
    cores = min(cores, len(items))
    if cores <= 1:
        yield map(fit, items)
    elif _may_fork.get() and sys.platform == "linux" and threading.active_count() == 1:
        from .forks import with_children  # every command imports this file, and few need multiprocessing

        with with_children(fit, items, cores - 1) as results:
            yield results
    else:
        threads = ThreadPoolExecutor(cores)
        try:
            yield threads.map(fit, items)
        finally:
            threads.shutdown(cancel_futures=True)
