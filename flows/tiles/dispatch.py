"""Feeding tiles to the cluster a few at a time, until each is done or has failed for good."""

import heapq
import logging
import random
import time
from collections import Counter, deque
from collections.abc import Sequence
from itertools import count
from secrets import token_hex
from tempfile import TemporaryFile
from typing import Any, Protocol

from dask.utils import parse_bytes
from distributed import Client, Future, KilledWorker, as_completed

from crowdsource_core.io.download_cache import DownloadCache
from crowdsource_core.io.remote_errors import Unavailable
from crowdsource_core.unwise.coadds.files import is_remote
from flows.config.settings import Cluster, check_memory
from flows.errors import is_disk_full, one_line
from flows.services.dask_internals import ClusterState, end_workers
from flows.store.run_folder import discard
from flows.tiles.attempt import Attempt, Delivered, Staged
from flows.tiles.faults import describe_failure, is_transient, lost_its_files, timeout_error
from flows.tiles.graph import submit_fit, submit_stage
from flows.tiles.outage import Outage
from flows.tiles.watchdog import Watchdog
from flows.tiles.work import State, Work

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.05
_LONGEST_BACKOFF = 600.0
_MOST_WARNINGS = 20


class Observer(Protocol):
    def mark(self, tile: str, state: State, reason: str = "") -> None: ...

    def wait(self, why: str | None) -> None:
        """What holds the run up, if anything does."""


class Dispatcher:
    """Holds futures only for the tiles in flight, so neither it nor the scheduler grows with the run."""

    def __init__(
        self, client: Client, cluster: Cluster, work: Work, watchdog: Watchdog, observer: Observer
    ) -> None:
        self._client, self._cluster, self._work, self._watchdog = client, cluster, work, watchdog
        self._observer, self._mark = observer, observer.mark
        self._outage, self._cache = Outage(client, cluster, work), _download_cache(cluster)
        self._warned = 0
        self._waiting: deque[str] = deque()
        self._backing_off: list[tuple[float, str]] = []
        # A dying worker takes innocent tiles with it. Each is tried again alone, after all the others.
        self._suspects: deque[str] = deque()
        self._isolated: str | None = None
        self._overtaken: set[str] = set()
        self._tries: Counter[str] = Counter()
        self._in_flight: dict[Future, Attempt] = {}
        self._staging: set[Future] = set()
        self._completed = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        self._threads = 0
        self._tokens = map(f"{token_hex(4)}.{{}}".format, count(1))

    def run(self, tiles: Sequence[str]) -> None:
        self._waiting.extend(tiles)
        try:
            while self._waiting or self._backing_off or self._suspects or self._in_flight:
                if not (self._in_flight or self._outage.probe):
                    self._watchdog.progressed()
                if state := self._watchdog.look():
                    self._inspect(state)
                if blamed := self._outage.advance(is_idle=not self._in_flight):
                    self._waiting.remove(blamed[0])
                    self._tries[blamed[0]] += 1
                    self._retry_or_fail(*blamed)
                self._observer.wait(self._outage.note or self._watchdog.trouble)
                self._admit()
                time.sleep(_POLL_SECONDS)
                for future, outcome in self._completed.next_batch(block=False):
                    self._watchdog.progressed()
                    self._advance(future, outcome)
        finally:
            self._observer.wait(None)
            if self._client.status == "running":
                self._client.cancel([*self._in_flight, *filter(None, [self._outage.probe])])

    def _admit(self) -> None:
        while self._backing_off and self._backing_off[0][0] <= time.monotonic():
            self._waiting.appendleft(heapq.heappop(self._backing_off)[1])
        if self._outage.note:
            return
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
        work = self._work
        attempt = Attempt(
            tile,
            next(self._tokens),
            work.recipe,
            work.folder.path,
            keep_images=work.keep_images,
            astrometry=work.astrometry.get(tile),
            cache=self._cache,
            spell=self._outage.spell,
            artificial_stars=work.artificial_stars,
            keep_table=work.lacks_only_stars(tile),
        )
        future = submit_stage(self._client, attempt, work.first_task)
        self._staging.add(future)
        self._follow(future, attempt)

    def _follow(self, future: Future, attempt: Attempt) -> None:
        self._in_flight[future] = attempt
        self._completed.add(future)

    def _advance(self, future: Future, outcome: Any) -> None:
        future.release()
        if future in self._staging and isinstance(outcome, Staged | Delivered):
            self._outage.downloaded()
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
                log.warning("Further warnings are left to %s", self._work.folder.command("report"))

    def _handle_fault(self, attempt: Attempt, error: BaseException) -> None:
        if is_disk_full(error):  # every other tile would fail too
            raise error
        tile = attempt.tile
        discard(attempt.scratch)
        if isinstance(error, Unavailable):
            self._outage.met(tile, attempt.spell, error)
        elif lost_its_files(error) and tile not in self._overtaken:
            self._overtaken.add(tile)
        else:
            self._retry_or_fail(tile, error)
            return
        self._tries[tile] -= 1
        self._waiting.appendleft(tile)
        self._mark(tile, State.RETRYING, one_line(error))

    def _retry_or_fail(self, tile: str, error: BaseException) -> None:
        tries = self._tries[tile]
        failure = describe_failure(tile, error, tries)
        if isinstance(error, KilledWorker) and tile != self._isolated:
            log.warning("%s lost its worker; it will be tried again alone", tile)
            self._suspects.append(tile)
            self._mark(tile, State.RETRYING, failure.reason)
        elif is_transient(error) and tries <= self._cluster.retries:
            pause = self._backoff_seconds(tries)
            log.warning("%s will be tried again in %.0f s: %s", tile, pause, failure.reason)
            heapq.heappush(self._backing_off, (time.monotonic() + pause, tile))
            self._mark(tile, State.RETRYING, failure.reason)
        else:
            log.error("%s failed: %s", tile, failure.reason)
            self._work.folder.record_failure(tile, failure)
            self._mark(tile, State.FAILED, failure.reason)

    def _inspect(self, state: ClusterState) -> None:
        if self._cluster.scheduler and not self._threads and min(state.memory_limits, default=0):
            check_memory(max(state.memory_limits), f"{self._cluster.scheduler}: each worker has")
        self._threads, running = state.threads, state.running
        limit = self._cluster.timeout_seconds
        overdue = [task for task in running if task.seconds > limit]
        for future, attempt in list(self._in_flight.items()):
            if hung := next((task for task in overdue if attempt.owns(task.key)), None):
                error = timeout_error(self._client, hung, limit)
                del self._in_flight[future]
                self._staging.discard(future)
                self._client.cancel(future)
                # Its other subregions may hang too, and once cancelled they could no longer be seen.
                end_workers(self._client, {task.worker for task in running if attempt.owns(task.key)})
                self._handle_fault(attempt, error)

    def _backoff_seconds(self, tries: int) -> float:
        return min(self._cluster.retry_seconds * 2 ** (tries - 1), _LONGEST_BACKOFF) * random.uniform(1, 1.5)


def _download_cache(cluster: Cluster) -> DownloadCache | None:
    if not cluster.cache_dir:
        return None
    try:
        cluster.cache_dir.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=cluster.cache_dir).close()
    except OSError as error:  # the workers' machines may differ
        log.warning("warning: %s: cannot keep downloads there (%s)", cluster.cache_dir, error.strerror)
    return DownloadCache(cluster.cache_dir, parse_bytes(cluster.cache_size), time.time())
