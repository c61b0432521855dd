"""The state of each tile while a run goes on, and the threads that report it."""

import contextvars
import logging
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from flows.errors import Cancelled, one_line
from flows.tiles.work import State
from flows.watch.status import RunStatus, describe_pace

log = logging.getLogger(__name__)


class Progress:
    """Written by the dispatcher; read from other threads."""

    def __init__(self, status: RunStatus, to_fit: Sequence[str]) -> None:
        self.run = status.path
        self.step = "Fitting"
        """Then "Merging", and at the end "Finished", "Failed" or "Interrupted"."""
        self.waiting: str | None = None
        self.outcome = ""
        self.failures = {tile: status.failed[tile].reason for tile in sorted(status.failed.keys() - to_fit)}
        self.states = (
            dict.fromkeys(status.done, State.DONE)
            | dict.fromkeys(status.failed, State.FAILED)
            | dict.fromkeys([*status.pending, *to_fit], State.PENDING)
        )
        self.counts = Counter(self.states.values())
        self._left = len(to_fit)
        self._finish_times = deque([time.monotonic()], maxlen=1000)

    def mark(self, tile: str, state: State, reason: str = "") -> None:
        self.counts[self.states[tile]] -= 1
        self.counts[state] += 1
        self.states[tile] = state
        if state in (State.DONE, State.FAILED):
            self._left -= 1
        if state is State.FAILED:
            self.failures[tile] = reason
        if state is State.DONE:
            self._finish_times.append(time.monotonic())

    def wait(self, why: str | None) -> None:
        self.waiting = why

    @contextmanager
    def ending(self) -> Iterator[None]:
        """Record how the block, which is the whole run, comes to its end."""
        try:
            yield
        except (KeyboardInterrupt, SystemExit, Cancelled):
            self.step = "Interrupted"
            raise
        except BaseException as error:
            self.step, self.outcome = "Failed", f"The run stopped: {one_line(error)}"
            raise
        else:
            self.step = "Failed" if self.failures else "Finished"
        finally:
            self.waiting = None

    @property
    def finished(self) -> int:
        return self.counts[State.DONE] + self.counts[State.FAILED]

    def pace(self) -> dict[str, float | None]:
        """The rate and the time left, from the last thousand tiles, to follow a changing cluster."""
        if not (tiles := len(self._finish_times) - 1):
            return {"tiles_per_hour": None, "hours_left": None}
        rate = 3600 * tiles / (time.monotonic() - self._finish_times[0])
        return {"tiles_per_hour": rate, "hours_left": self._left / rate}

    def __str__(self) -> str:
        counts = f"{self.counts[State.DONE]:,} of {len(self.states):,} tiles done"
        return (
            f"{counts}, {self.counts[State.FAILED]:,} failed; {self.waiting or describe_pace(**self.pace())}"
        )


@contextmanager
def every(seconds: float, report: Callable[[], object]) -> Iterator[None]:
    """Report at the start of a block, now and then, and at its end; a slow or broken report harms no tile."""
    stop = threading.Event()

    def report_safely() -> None:
        try:
            report()
        except Exception:
            log.debug("A progress report failed", exc_info=True)

    def repeat() -> None:
        report_safely()
        while not stop.wait(seconds):
            report_safely()
        report_safely()

    thread = threading.Thread(target=contextvars.copy_context().run, args=(repeat,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(timeout=10)


@contextmanager
def progress_bar(progress: Progress) -> Iterator[None]:
    """A line in the log each minute, and a live bar if someone is watching."""

    def log_line() -> None:
        bar = "#" * (20 * progress.finished // len(progress.states))
        log.info("[%s] %s", bar.ljust(20, "-"), progress)

    columns = bars.BarColumn(20), bars.TextColumn("{task.description}", markup=False)
    live = bars.Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
    task = live.add_task("", total=len(progress.states))

    def redraw() -> None:
        live.update(task, completed=progress.finished, description=str(progress), refresh=True)

    with every(60, log_line):
        if sys.stderr.isatty():
            with live, every(0.5, redraw):
                yield
        else:
            yield
