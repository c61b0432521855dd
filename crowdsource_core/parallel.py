"""Calling a function for many items on several cores."""

import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from .errors import writing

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
    """Map in forked workers, which inherit the function and its images, so neither is pickled.

    The results come back in files: the pool would wait for ever for one that a dying worker half sent.
    """
    others, fork = set(multiprocessing.active_children()), multiprocessing.get_context("fork")
    with (
        TemporaryDirectory(prefix="crowdsource-parts-") as folder,
        ProcessPoolExecutor(cores, fork, _start_worker, (function, folder)) as pool,
    ):
        files = [Path(folder, str(index)) for index in range(len(items))]
        try:
            # Workers that are forked while Ctrl-C is blocked leave it to this process for good.
            usual = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                futures = [pool.submit(_save_result, *each) for each in zip(items, files, strict=True)]
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, usual)
            return [_taken(future.result()) for future in futures]
        except BrokenExecutor:
            raise MemoryError("a process of the fit was killed; try fewer --threads") from None
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()  # the pool would wait for their work
            raise


def _start_worker(function: Callable[[Any], Any], folder: str) -> None:
    _inherited.set(function)
    threading.Thread(target=_end_with_parent, args=(folder,), daemon=True).start()


def _save_result(item: Any, file: Path) -> Path:
    content = pickle.dumps(_inherited.get()(item), pickle.HIGHEST_PROTOCOL)
    with writing(file):
        file.write_bytes(content)
    return file


def _taken(file: Path) -> Any:
    content = file.read_bytes()
    file.unlink()
    return pickle.loads(content)


def _end_with_parent(folder: str) -> None:
    """End this worker when its parent does. If that is killed, the pool would wait for work for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)
