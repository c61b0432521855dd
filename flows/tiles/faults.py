"""What went wrong with a tile, and whether another try could help."""

import traceback
from concurrent.futures import CancelledError
from dataclasses import dataclass

from distributed import Client, KilledWorker, Scheduler

from crowdsource_core.errors import InputError
from flows.errors import one_line
from flows.store.run_folder import Failure


class TileTimeout(TimeoutError):
    pass


@dataclass(frozen=True)
class RunningTask:
    key: str
    worker: str
    seconds: float


def is_transient(error: BaseException) -> bool:
    """The fit is deterministic, so anything but trouble with the machines would only happen again."""
    return isinstance(error, OSError | MemoryError | CancelledError)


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


def inspect_workers(client: Client) -> tuple[int, list[RunningTask]]:
    """How many threads the cluster has, and what they are executing."""
    return client.run_on_scheduler(_inspect_workers)


def timeout_error(client: Client, task: RunningTask, limit: float) -> TileTimeout:
    error = TileTimeout(f"{task.key}: timed out (still running after {limit:g} s)")
    stacks = client.call_stack(keys=[task.key]).get(task.worker, {})
    error.add_note("It was at:\n" + "".join(stacks.get(task.key, [])))
    return error


def end_workers(client: Client, addresses: set[str]) -> None:
    """A thread cannot be stopped, but its process can. A nanny, if there is one, starts another."""
    client.run_on_scheduler(_end_workers, sorted(addresses))


def _inspect_workers(dask_scheduler: Scheduler) -> tuple[int, list[RunningTask]]:
    running = [
        RunningTask(str(task.key), address, seconds)
        for address, worker in dask_scheduler.workers.items()
        for task, seconds in worker.executing.items()
    ]
    return dask_scheduler.total_nthreads, running


async def _end_workers(addresses: list[str], dask_scheduler: Scheduler) -> None:
    # This removes the workers that have no nanny, and reports them as errors.
    await dask_scheduler.restart_workers(addresses, on_error="return", stimulus_id="tile-timed-out")
