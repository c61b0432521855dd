"""What went wrong with a tile, and whether another try could help."""

import errno
import time
import traceback
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass

from distributed import Client, KilledWorker, Scheduler, Status

from crowdsource_core.errors import InputError
from flows.errors import one_line
from flows.store.run_folder import Failure

_ANSWER_SECONDS = 10


class TileTimeout(TimeoutError):
    pass


@dataclass(frozen=True)
class RunningTask:
    key: str
    worker: str
    seconds: float


@dataclass(frozen=True)
class ClusterState:
    threads: int
    running: list[RunningTask]
    paused: set[str]
    memory_limits: list[int]
    """Of each worker, in bytes; 0 for none."""


def is_transient(error: BaseException) -> bool:
    """The fit is deterministic, so anything but trouble with the machines would only happen again."""
    return isinstance(error, OSError | MemoryError | CancelledError)


def lost_its_files(error: BaseException) -> bool:
    """As when a worker that was cut off, and thought lost, has delivered the tile and cleared them."""
    return isinstance(error, FileNotFoundError) or getattr(error, "errno", None) == errno.ESTALE


def describe_failure(tile: str, error: BaseException, attempts: int) -> Failure:
    reason = one_line(error)
    if isinstance(error, KilledWorker):
        cause = "killed its worker"
        reason = f"{error.task}: {cause} (out of memory, or a crash; see Dask's log)"
    elif isinstance(error, InputError | ConnectionError | TileTimeout):
        cause = reason.partition(": ")[2].partition(" (")[0] or type(error).__name__  # file: cause (details)
    else:
        cause = getattr(error, "strerror", None) or type(error).__name__
        reason = f"{type(error).__name__} in {tile}: {reason}"
    return Failure(cause, reason, attempts, "".join(traceback.format_exception(error)))


def inspect_cluster(client: Client) -> ClusterState:
    """Raises TimeoutError if the scheduler does not answer."""
    return client.run_on_scheduler(_inspect_cluster, callback_timeout=_ANSWER_SECONDS)


def timeout_error(client: Client, task: RunningTask, limit: float) -> TileTimeout:
    error = TileTimeout(f"{task.key}: timed out (still running after {limit:g} s)")
    with suppress(OSError):  # the worker may be frozen or cut off
        stacks = client.sync(client.scheduler.call_stack, keys=[task.key], callback_timeout=_ANSWER_SECONDS)
        error.add_note("It was at:\n" + "".join(stacks.get(task.worker, {}).get(task.key, [])))
    return error


def end_workers(client: Client, addresses: set[str]) -> None:
    """A thread cannot be stopped, but its process can. A nanny, if there is one, starts another."""
    with suppress(TimeoutError):
        client.run_on_scheduler(_end_workers, sorted(addresses), callback_timeout=6 * _ANSWER_SECONDS)


def _inspect_cluster(dask_scheduler: Scheduler) -> ClusterState:
    workers = dask_scheduler.workers
    # A task's time is that of its worker's last heartbeat, and a frozen worker sends no more.
    running = [
        RunningTask(str(task.key), address, seconds + max(time.time() - worker.last_seen, 0))
        for address, worker in workers.items()
        for task, seconds in worker.executing.items()
    ]
    paused = {address for address, worker in workers.items() if worker.status == Status.paused}
    limits = [worker.memory_limit or 0 for worker in workers.values()]
    return ClusterState(dask_scheduler.total_nthreads, running, paused, limits)


async def _end_workers(addresses: list[str], dask_scheduler: Scheduler) -> None:
    # This removes the workers that have no nanny, and reports them as errors.
    present = [address for address in addresses if address in dask_scheduler.workers]
    await dask_scheduler.restart_workers(present, on_error="return", stimulus_id="stuck")
