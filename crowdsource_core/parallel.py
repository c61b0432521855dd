"""Calling a function for many items on several cores."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_may_fork = ContextVar("may_fork", default=False)
_inherited: ContextVar[Callable[[Any], Any]] = ContextVar("inherited")


@contextmanager
def forking() -> Iterator[None]:
    """Allow a pool of processes, in a program that owns its process. The GIL holds threads back."""
    token = _may_fork.set(True)
    try:
        yield
    finally:
        _may_fork.reset(token)


def map_on_cores(function: Callable[[Any], T], items: Sequence[Any], cores: int) -> list[T]:
    """The function's result for each item, in order."""
    cores = min(cores, len(items))
    if cores <= 1:
        return list(map(function, items))
    if _may_fork.get() and sys.platform == "linux" and threading.active_count() == 1:
        return _map_in_processes(function, items, cores)
    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(function, items))


def _map_in_processes(function: Callable[[Any], T], items: Sequence[Any], cores: int) -> list[T]:
    """Map in forked workers, which inherit the function and its images, so neither is pickled."""
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(cores, multiprocessing.get_context("fork"), _start_worker, (function,)) as pool:
        try:
            # Workers that are forked while Ctrl-C is blocked leave it to this process for good.
            usual = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                futures = [pool.submit(_call_inherited, item) for item in items]
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, usual)
            return [future.result() for future in futures]
        except BrokenExecutor:
            raise MemoryError("a process of the fit was killed; try fewer --threads") from None
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()  # the pool would wait for their work
            raise


def _start_worker(function: Callable[[Any], Any]) -> None:
    _inherited.set(function)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _call_inherited(item: Any) -> Any:
    return _inherited.get()(item)


def _end_with_parent() -> None:
    """End this worker when its parent does. If that is killed, the pool would wait for work for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
