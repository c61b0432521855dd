"""Noticing that a cluster has come to a halt, and then getting it going or stopping the run."""

import logging
import threading
import time
from collections.abc import Sequence

from distributed import Client, Future

from flows.config.settings import Cluster
from flows.errors import Cancelled, RunStopped
from flows.services.dask_internals import ClusterState, end_workers, inspect_cluster

log = logging.getLogger(__name__)

_INSPECT_SECONDS = 2.0
_POLL_SECONDS = 0.02
# Dask pauses a worker until its memory falls, and that of an idle one never does.
_PAUSE_SECONDS = 10.0
_MOST_RESTARTS = 3
_STALL_SECONDS = 3600
_SLURM_STALL_SECONDS = 3 * 86_400  # jobs may be queued for that long


class Watchdog:
    """Whatever waits for the cluster calls `look` as it does so."""

    def __init__(self, client: Client, cluster: Cluster, cancelled: threading.Event | None = None) -> None:
        self._client, self._cluster, self._cancelled = client, cluster, cancelled
        self._patience = cluster.stall_seconds or (_SLURM_STALL_SECONDS if cluster.slurm else _STALL_SECONDS)
        self._paused_since: dict[str, float] = {}
        self._restarts = 0
        self._next_look, self._last_activity = 0.0, time.monotonic()
        self.trouble: str | None = None
        """Why nothing can run, if that is known."""

    def progressed(self) -> None:
        """Note that a task has ended, or that none is wanted."""
        self._last_activity, self._restarts = time.monotonic(), 0

    def look(self) -> ClusterState | None:
        """Look at the cluster now and then, and raise RunStopped if nothing has run for too long."""
        if self._cancelled and self._cancelled.is_set():
            raise Cancelled
        if time.monotonic() < self._next_look:
            return None
        try:
            state = inspect_cluster(self._client)
        except TimeoutError:
            state = None
        self._next_look = time.monotonic() + _INSPECT_SECONDS
        if (trouble := _trouble_in(state)) and trouble != self.trouble:
            log.info("Waiting: %s", trouble)
        self.trouble = trouble
        if state:
            self._restart_paused(state)
            if any(task.seconds <= self._cluster.timeout_seconds for task in state.running):
                self._last_activity = time.monotonic()
        if time.monotonic() - self._last_activity > self._patience:
            self._stop(state)
        return state

    def wait(self, futures: Sequence[Future]) -> None:
        """Wait until all the futures have ended, and raise the error of one that failed."""
        for future in futures:
            while not future.done():
                self.look()
                time.sleep(_POLL_SECONDS)
            self.progressed()
            if future.status != "finished":
                future.result(timeout=self._patience)

    def _restart_paused(self, state: ClusterState) -> None:
        now, busy = time.monotonic(), {task.worker for task in state.running}
        self._paused_since = {each: self._paused_since.get(each, now) for each in state.paused - busy}
        if not (
            stuck := {each for each, since in self._paused_since.items() if now - since > _PAUSE_SECONDS}
        ):
            return
        self._restarts += 1
        if self._restarts > _MOST_RESTARTS and len(state.paused) == len(state.memory_limits):
            raise RunStopped("the workers keep pausing for want of memory; give them more, then rerun")
        log.warning("Restarting %s, paused for want of memory", ", ".join(sorted(stuck)))
        end_workers(self._client, stuck)

    def _stop(self, state: ClusterState | None) -> None:
        cause = self.trouble or "the workers are there, but run nothing; see Dask's log"
        if hung := state.running if state else []:
            cause = f"{hung[0].key} hangs"
            end_workers(self._client, {task.worker for task in hung if task.key.startswith("merge-")})
        raise RunStopped(f"nothing has progressed for {self._patience:g} s ({cause}); rerun to resume")


def _trouble_in(state: ClusterState | None) -> str | None:
    if state is None:
        return "the scheduler does not answer"
    if not state.memory_limits:
        return "there is no worker"
    if len(state.paused) == len(state.memory_limits) and not state.running:
        return "every worker is paused for want of memory"
    return None
