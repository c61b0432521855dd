"""Fitting the parts of an image on several cores."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

T = TypeVar("T")
U = TypeVar("U")

_QUICK_TURNS = 1e-4  # seconds for Python's lock to change hands: NumPy waits for it after every call
_may_fork = ContextVar("may_fork", default=False)
_inherited: list[Callable[[Any], Any]] = []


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
    return list(each_on_cores(fit, items, cores))


def each_on_cores(fit: Callable[[Any], T], items: Sequence[Any], cores: int) -> Generator[T]:
    """The results in order, each as soon as it is ready. With several cores, the others go on meanwhile."""
    cores = min(cores, len(items))
    if cores <= 1:
        yield from map(fit, items)
    elif not (_may_fork.get() and sys.platform == "linux" and threading.active_count() == 1):
        with ThreadPoolExecutor(cores) as threads:
            yield from threads.map(fit, items)
    else:
        try:
            with ProcessPoolExecutor(cores, multiprocessing.get_context("fork"), _adopt, (fit,)) as processes:
                yield from processes.map(_fit, items)
        except BrokenProcessPool:
            raise MemoryError("a process of the fit was killed; try fewer --threads") from None


def _adopt(fit: Callable[[Any], Any]) -> None:
    """The child shares its parent's images, leaves Ctrl-C to it, and ends with it."""
    _inherited.append(fit)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
    os._exit(1)


def _fit(item: Any) -> Any:
    return _inherited[0](item)
