"""Work shared between this process and forked copies of it, which read its images where they lie."""

import multiprocessing
import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple, TypeVar

from .heap import trim_heap

T = TypeVar("T")


class _Outcome(NamedTuple):
    number: int
    value: Any = None
    error: Exception | None = None


@contextmanager
def with_children(fit: Callable[[Any], T], items: Sequence[Any], children: int) -> Iterator[Iterator[T]]:
    """The results in order. The children start at once; this process joins in while it waits for one."""
    context = multiprocessing.get_context("fork")
    outcomes = _of_unclaimed(fit, items, context.Value("q", 0))
    trim_heap()  # or each process would copy the freed pages as it used them again
    with ExitStack() as stack:
        pipes = []
        for _ in range(children):
            pipe, far_end = context.Pipe(duplex=False)
            pipes.append(stack.enter_context(pipe))
            with far_end:
                child = context.Process(target=_send_all, args=(outcomes, far_end))
                child.start()
            stack.callback(child.join)
            stack.callback(child.kill)
        yield _in_order(outcomes, pipes, len(items))


def _of_unclaimed(fit: Callable[[Any], Any], items: Sequence[Any], claimed: Any) -> Iterator[_Outcome]:
    """Each process runs its own copy of this, and they share the count of items `claimed`."""
    while True:
        with claimed.get_lock():
            number = claimed.value
            claimed.value += 1
        if number >= len(items):
            return
        try:
            yield _Outcome(number, fit(items[number]))
        except Exception as error:
            yield _Outcome(number, error=error)


def _in_order(own: Iterator[_Outcome], pipes: list[Connection], count: int) -> Iterator[Any]:
    ready: dict[int, _Outcome] = {}
    for number in range(count):
        while number not in ready:
            if outcome := _received(pipes, timeout=0) or next(own, None) or _received(pipes, timeout=None):
                ready[outcome.number] = outcome
        _, value, error = ready.pop(number)
        if error is not None:
            raise error
        yield value


def _received(pipes: list[Connection], timeout: float | None) -> _Outcome | None:
    """A child's last word is empty, and takes its pipe off the list."""
    pipe: Any
    for pipe in wait(pipes, timeout):
        try:
            message = pipe.recv_bytes()
        except (EOFError, OSError):
            raise MemoryError("a process of the fit was killed; try fewer --threads") from None
        if message:
            return pickle.loads(message)
        pipes.remove(pipe)
    return None


def _send_all(outcomes: Iterator[_Outcome], pipe: Connection) -> None:
    """A child leaves Ctrl-C to its parent, ends with it, and works on while it is too busy to read."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with ThreadPoolExecutor(1) as sender:
        for outcome in outcomes:
            if outcome.error is not None:  # a pickle has no traceback
                outcome.error.add_note("".join(traceback.format_exception(outcome.error)))
            sender.submit(pipe.send_bytes, pickle.dumps(outcome, pickle.HIGHEST_PROTOCOL))
        sender.submit(pipe.send_bytes, b"")


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
    os._exit(1)
