"""Feeding tiles to the cluster a few at a time, until each is done or has failed for good."""

import heapq
import logging
import random
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from secrets import token_hex
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed

from crowdsource_core.unwise.coadds.files import is_remote
from flows.config.settings import Cluster
from flows.errors import is_disk_full
from flows.store.run_folder import discard
from flows.tiles.faults import describe_failure, end_workers, inspect_workers, is_transient, timeout_error
from flows.tiles.graph import Attempt, Delivered, submit_fit, submit_stage
from flows.tiles.work import State, Work

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.05
_INSPECT_SECONDS = 2.0
_LONGEST_BACKOFF = 600.0
_MOST_WARNINGS = 20


class Dispatcher:
    """Holds futures only for the tiles in flight, so neither it nor the scheduler grows with the run."""

    def __init__(
        self, client: Client, cluster: Cluster, work: Work, mark: Callable[[str, State], None]
    ) -> None:
        self._client, self._cluster, self._work, self._mark = client, cluster, work, mark
        self._warned = 0
        self._waiting: deque[str] = deque()
        self._backing_off: list[tuple[float, str]] = []
        # A dying worker takes innocent tiles with it. Each is tried again alone, after all the others.
        self._suspects: deque[str] = deque()
        self._isolated: str | None = None
        self._tries: Counter[str] = Counter()
        self._in_flight: dict[Future, Attempt] = {}
        self._staging: set[Future] = set()
        self._completed = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        self._threads: int | None = None
        self._token = token_hex(4)

    def run(self, tiles: Sequence[str]) -> None:
        self._waiting.extend(tiles)
        next_inspection = 0.0
        try:
            while self._waiting or self._backing_off or self._suspects or self._in_flight:
                if time.monotonic() > next_inspection:
                    self._inspect_cluster()
                    next_inspection = time.monotonic() + _INSPECT_SECONDS
                self._admit()
                time.sleep(_POLL_SECONDS)
                for future, outcome in self._completed.next_batch(block=False):
                    self._advance(future, outcome)
        finally:
            if self._in_flight and self._client.status == "running":
                self._client.cancel(list(self._in_flight))

    def _admit(self) -> None:
        while self._backing_off and self._backing_off[0][0] <= time.monotonic():
            self._waiting.appendleft(heapq.heappop(self._backing_off)[1])
        if not self._in_flight:
            self._isolated = None
            if self._suspects and not self._waiting:
                self._isolated = self._suspects.popleft()
                self._start(self._isolated)
        while self._waiting and self._has_room():
            self._start(self._waiting.popleft())

    def _has_room(self) -> bool:
        if self._isolated:
            return False
        if is_remote(self._work.recipe.coadds) and len(self._staging) >= self._cluster.max_downloads:
            return False
        # Slurm jobs are requested to match the work on offer, so offer enough for all of them.
        slurm = self._cluster.slurm
        threads = slurm.max_jobs * slurm.cores if slurm else self._threads or 1
        return len(self._in_flight) < 2 * threads

    def _start(self, tile: str) -> None:
        self._tries[tile] += 1
        self._mark(tile, State.RUNNING)
        work, token = self._work, f"{self._token}.{self._tries[tile]}"
        attempt = Attempt(
            tile,
            token,
            work.recipe,
            work.folder.path,
            keep_images=work.keep_images,
            astrometry=work.astrometry.get(tile),
        )
        future = submit_stage(self._client, attempt)
        self._staging.add(future)
        self._follow(future, attempt)

    def _follow(self, future: Future, attempt: Attempt) -> None:
        self._in_flight[future] = attempt
        self._completed.add(future)

    def _advance(self, future: Future, outcome: Any) -> None:
        future.release()
        self._staging.discard(future)
        if (attempt := self._in_flight.pop(future, None)) is None:  # timed out, and dealt with then
            return
        if isinstance(outcome, BaseException):
            self._handle_fault(attempt, outcome)
        elif isinstance(outcome, tuple):
            _, error, traceback = outcome
            self._handle_fault(attempt, error.with_traceback(traceback))
        elif isinstance(outcome, Delivered):
            self._warn(outcome.warnings)
            del self._tries[attempt.tile]
            self._mark(attempt.tile, State.DONE)
        else:
            self._follow(submit_fit(self._client, attempt, outcome), attempt)

    def _warn(self, messages: Sequence[str]) -> None:
        for message in messages:
            self._warned += 1
            if self._warned <= _MOST_WARNINGS:
                log.warning("warning: %s", message)
            elif self._warned == _MOST_WARNINGS + 1:
                log.warning("Further warnings are left to `crowdsource report`")

    def _handle_fault(self, attempt: Attempt, error: BaseException) -> None:
        if is_disk_full(error):  # every other tile would fail too
            raise error
        discard(attempt.scratch)
        tile, tries = attempt.tile, self._tries[attempt.tile]
        failure = describe_failure(tile, error, tries)
        if isinstance(error, KilledWorker) and tile != self._isolated:
            log.warning("%s lost its worker; it will be tried again alone", tile)
            self._suspects.append(tile)
            self._mark(tile, State.RETRYING)
        elif is_transient(error) and tries <= self._cluster.retries:
            pause = self._backoff_seconds(tries)
            log.warning("%s will be tried again in %.0f s: %s", tile, pause, failure.reason)
            heapq.heappush(self._backing_off, (time.monotonic() + pause, tile))
            self._mark(tile, State.RETRYING)
        else:
            log.error("%s failed: %s", tile, failure.reason)
            self._work.folder.record_failure(tile, failure)
            self._mark(tile, State.FAILED)

    def _inspect_cluster(self) -> None:
        threads, running = inspect_workers(self._client)
        if not threads and self._threads != 0:
            log.info("Waiting for workers")
        self._threads = threads
        limit = self._cluster.timeout_seconds
        overdue = [task for task in running if task.seconds > limit]
        for future, attempt in list(self._in_flight.items()):
            if hung := next((task for task in overdue if attempt.owns(task.key)), None):
                error = timeout_error(self._client, hung, limit)
                del self._in_flight[future]
                self._client.cancel(future)
                # Its other subregions may hang too, and once cancelled they could no longer be seen.
                end_workers(self._client, {task.worker for task in running if attempt.owns(task.key)})
                self._handle_fault(attempt, error)

    def _backoff_seconds(self, tries: int) -> float:
        return min(self._cluster.retry_seconds * 2 ** (tries - 1), _LONGEST_BACKOFF) * random.uniform(1, 1.5)
