"""What the Prefect UI shows of a run: its tiles, its log, its progress and its failures.

One thread does all the talking, so no tile ever waits for the server. It posts to the API directly, because
Prefect's helpers hand their work to threads that print tracebacks and delay the exit when the server is gone.
"""

import contextvars
import json
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from typing import Any
from uuid import UUID, uuid5

import httpx

from flows.tiles.work import State
from flows.watch.batches import Batch, plan_batches
from flows.watch.progress import Progress
from flows.watch.status import RunStatus

_TABLE_ROWS = 1000
_LOG_LINES = 1000  # kept while the server is away
_POLL_SECONDS, _PROGRESS_SECONDS, _RETRY_SECONDS = 2.0, 15.0, 15.0
_PATIENCE_SECONDS = 5.0
_STATES = {
    State.RUNNING: {"type": "RUNNING", "name": "Running"},
    State.RETRYING: {"type": "SCHEDULED", "name": "AwaitingRetry"},
    State.DONE: {"type": "COMPLETED", "name": "Completed"},
    State.FAILED: {"type": "FAILED", "name": "Failed"},
}
CANCELLED, CRASHED = {"type": "CANCELLED", "name": "Cancelled"}, {"type": "CRASHED", "name": "Crashed"}


class Reporter(logging.Handler):
    """Without a client it reports to nobody."""

    def __init__(self, client: Any, flow_run: UUID | None, on_loss: Callable[[BaseException], None]) -> None:
        super().__init__(logging.INFO)
        self.cancelled = threading.Event()
        self.is_lost = False
        self._client, self._flow_run, self._on_loss = client, flow_run, on_loss
        self._batches: dict[str, Batch] = {}
        self._open: dict[str, tuple[Batch, State]] = {}
        self._requests: deque[Callable[[], object]] = deque()
        self._lines: deque[dict[str, Any]] = deque(maxlen=_LOG_LINES)
        self._progress: Progress | None = None
        self._progress_id: str | None = None
        self._next_poll = self._next_progress = self._last_answer = 0.0
        self._wake, self._closing = threading.Event(), False
        self._thread = threading.Thread(
            target=contextvars.copy_context().run, args=(self._talk,), daemon=True
        )
        if client:
            self._thread.start()

    def follow(self, tiles: Sequence[str], progress: Progress) -> None:
        self._batches, self._progress = plan_batches(tiles), progress

    def mark(self, tile: str, state: State, reason: str = "") -> None:
        self._batches[tile].mark(tile, state, reason)
        self._show(self._batches[tile])

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Report a block as a task run of its own. If it raises, `finish` says how it ended."""
        batch = Batch(name, name)
        self._show(batch)
        yield
        batch.mark(name, State.DONE, "")
        self._show(batch)

    def show_outcome(self, status: RunStatus) -> None:
        """The UI shows the newest artifact of each key, so an empty list of failures replaces an old one."""
        text = "\n".join(f"    {line}" for line in str(status).splitlines())  # as code, a path stays text
        summary = {"type": "markdown", "key": "summary", "data": text, "description": "How the run ended"}
        self._post("/artifacts/", summary | {"flow_run_id": str(self._flow_run)})
        rows = [
            {"tile": tile, "cause": failure.cause, "reason": failure.reason, "attempts": failure.attempts}
            for tile, failure in status.failed.items()
        ]
        description = f"Failed tiles: {len(rows):,}"
        if len(rows) > _TABLE_ROWS:
            description += f", of which these are the first {_TABLE_ROWS:,}"
        table = {"type": "table", "key": "failed-tiles", "data": json.dumps(rows[:_TABLE_ROWS])}
        self._post("/artifacts/", {**table, "description": description, "flow_run_id": str(self._flow_run)})

    def emit(self, record: logging.LogRecord) -> None:
        line = {"name": record.name, "level": record.levelno, "message": record.getMessage()}
        when = datetime.fromtimestamp(record.created, UTC).isoformat()
        self._lines.append(line | {"timestamp": when, "flow_run_id": str(self._flow_run)})

    def finish(self, ending: dict[str, str]) -> None:
        """End the task runs that are still open, and wait for the server only while it keeps answering."""
        for batch, _ in self._open.values():
            self._post(f"/task_runs/{self._id(batch)}/set_state", {"state": ending, "force": True})
        if self.cancelled.is_set():
            self._post(f"/flow_runs/{self._flow_run}/set_state", {"state": CANCELLED, "force": True})
        self._closing, self._last_answer = True, time.monotonic()
        self._wake.set()
        while self._thread.is_alive() and time.monotonic() < self._last_answer + _PATIENCE_SECONDS:
            self._thread.join(0.1)
        if self._thread.is_alive():
            self._lose(TimeoutError("its server does not answer"))

    def _show(self, batch: Batch) -> None:
        _, shown = self._open.pop(batch.name, (batch, None))
        if batch.state in (State.RUNNING, State.RETRYING):
            self._open[batch.name] = batch, batch.state
        state = _STATES[batch.state] | {"message": batch.message or None}
        if shown is None:
            names = {"name": batch.name, "task_key": batch.task, "dynamic_key": batch.name}
            self._post(
                "/task_runs/",
                {"id": self._id(batch), "flow_run_id": str(self._flow_run), "state": state, **names},
            )
        elif shown != batch.state:
            self._post(f"/task_runs/{self._id(batch)}/set_state", {"state": state, "force": True})

    def _id(self, batch: Batch) -> str:
        return str(self._flow_run and uuid5(self._flow_run, batch.name))

    def _post(self, path: str, content: Any) -> None:
        if self._client:
            self._requests.append(partial(self._ask, "POST", path, content))
            self._wake.set()

    def _talk(self) -> None:
        while True:
            self._wake.clear()
            is_last = self._closing
            try:
                self._catch_up(is_last)
                self.is_lost = False
            except Exception as error:
                self._lose(error)
            if is_last or (self._closing and self.is_lost):
                return
            self._wake.wait(_POLL_SECONDS)
            resume = time.monotonic() + _RETRY_SECONDS
            while self.is_lost and not self._closing and time.monotonic() < resume:
                time.sleep(0.1)

    def _catch_up(self, is_last: bool) -> None:
        self._poll()
        while self._requests:
            self._requests[0]()
            self._requests.popleft()
            self._poll()
        while lines := [self._lines.popleft() for _ in range(min(len(self._lines), 100))]:
            self._ask("POST", "/logs/", lines)
        if self._progress and (is_last or time.monotonic() > self._next_progress):
            self._next_progress = time.monotonic() + _PROGRESS_SECONDS
            self._show_progress(self._progress)

    def _poll(self) -> None:
        if time.monotonic() > self._next_poll:
            self._next_poll = time.monotonic() + _POLL_SECONDS
            run = self._ask("GET", f"/flow_runs/{self._flow_run}")
            if run and run["state_type"] in ("CANCELLING", "CANCELLED"):
                self.cancelled.set()

    def _show_progress(self, progress: Progress) -> None:
        content = {"data": 100 * progress.finished / len(progress.states), "description": str(progress)}
        if self._progress_id:
            self._ask("PATCH", f"/artifacts/{self._progress_id}", content)
        else:
            made = self._ask(
                "POST", "/artifacts/", content | {"type": "progress", "flow_run_id": str(self._flow_run)}
            )
            self._progress_id = made and made["id"]

    def _ask(self, method: str, path: str, content: Any = None) -> Any:
        """Send a request. None means that the server will never take it, as for a deleted flow run."""
        from prefect.exceptions import PrefectHTTPStatusError

        try:
            response = self._client.request(method, path, json=content)
        except PrefectHTTPStatusError as error:
            if error.response.status_code not in (404, 409, 422):
                raise
            response = httpx.Response(204)
        self._last_answer = time.monotonic()
        return response.json() if response.content else None

    def _lose(self, error: BaseException) -> None:
        self.is_lost = True
        self._on_loss(error)
