"""Work shared between this process and forked copies of it, which read its images where they lie."""

import ctypes
import multiprocessing
import os
import pickle
import signal
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from .heap import trim_heap

T = TypeVar("T")
Numbered = tuple[int, Any]

_PR_SET_PDEATHSIG = 1  # Linux's number for that option


@contextmanager
def with_children(fit: Callable[[Any], T], items: Sequence[Any], children: int) -> Iterator[Iterator[T]]:
    """The results in order. The children start at once; this process joins in while it waits for one."""
    with ExitStack() as stack:
        counter = stack.enter_context(tempfile.TemporaryFile(buffering=0))
        results = _of_unclaimed(fit, items, counter.fileno())
        pipes = [stack.enter_context(child_sending(lambda _: results)) for _ in range(children)]
        yield _in_order(results, pipes, len(items))


@contextmanager
def child_sending(results: Callable[[Connection], Iterator[Any]]) -> Iterator[Connection]:
    """The pipe to a child that sends its `results`, for which it may read the other end."""
    context = multiprocessing.get_context("fork")
    with ExitStack() as stack:
        pipe, far_end = context.Pipe()
        stack.enter_context(pipe)
        with far_end, _holding_ctrl_c():
            child = context.Process(target=_send_all, args=(results, far_end, os.getpid()))
            child.start()
            stack.callback(child.join)
            stack.callback(child.kill)
        yield pipe


@contextmanager
def _holding_ctrl_c() -> Iterator[None]:
    """A child that is forked meanwhile holds it for good, and so leaves it to its parent."""
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)


def _of_unclaimed(fit: Callable[[Any], Any], items: Sequence[Any], counter: int) -> Iterator[Numbered]:
    """Each process runs its own copy. They count by a file's offset: a killed one could keep a lock."""
    while (number := os.lseek(counter, 1, os.SEEK_CUR) - 1) < len(items):
        yield number, fit(items[number])


def _in_order(own: Iterator[Numbered], pipes: list[Connection], count: int) -> Iterator[Any]:
    ready: dict[int, Any] = {}
    for number in range(count):
        while number not in ready:
            if result := received(pipes, timeout=0) or next(own, None) or received(pipes, timeout=None):
                ready.update([result])
        yield ready.pop(number)


def received(pipes: list[Connection], timeout: float | None) -> Any:
    """A child's last word is its error, or else None, which takes its pipe off the list."""
    pipe: Any
    for pipe in wait(pipes, timeout):
        try:
            message = pipe.recv()
        except (EOFError, OSError):
            raise MemoryError("a process of the fit was killed; try fewer --threads") from None
        if isinstance(message, Exception):
            raise message
        if message is not None:
            return message
        pipes.remove(pipe)
    return None


def _send_all(results: Callable[[Connection], Iterator[Any]], pipe: Connection, parent: int) -> None:
    """A thread sends, so that the child works on while its parent is too busy to read."""
    _end_with(parent)
    trim_heap()  # so the parent has its freed pages to itself, and neither copies them to use them again
    with ThreadPoolExecutor(1) as sender:

        def send(message: object) -> None:
            sender.submit(pipe.send_bytes, pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

        try:
            for result in results(pipe):
                send(result)
            send(None)
        except Exception as error:
            send(_portable(error))


def _portable(error: Exception) -> Exception:
    """A pickle has no traceback, and not every error can be made again from one."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note("".join(traceback.format_exception(error)))
    return copy


def _end_with(parent: int) -> None:
    """Linux sees to it. A thread that watched would keep this process from forking in its turn."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)
