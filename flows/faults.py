"""What went wrong with a tile, and whether another try could help."""

import traceback
from concurrent.futures import CancelledError
from dataclasses import dataclass

from distributed import Client, KilledWorker, Scheduler

from crowdsource_core.errors import InputError
from flows.errors import one_line
from flows.run_folder import Failure


class TileTimeout(TimeoutError):
    pass


@dataclass(frozen=True)
class HungTask:
    key: str
    worker: str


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


def inspect_workers(client: Client, limit: float) -> tuple[int, list[HungTask]]:
    """The cluster's threads, and the tasks that have executed, not waited, for over `limit` seconds."""
    return client.run_on_scheduler(_inspect_workers, limit)


def timeout_error(client: Client, task: HungTask, seconds: float) -> TileTimeout:
    error = TileTimeout(f"{task.key}: timed out (still running after {seconds:g} s)")
    stacks = client.call_stack(keys=[task.key]).get(task.worker, {})
    error.add_note("It was at:\n" + "".join(stacks.get(task.key, [])))
    return error


def end_worker(client: Client, address: str) -> None:
    """A thread cannot be stopped, but its process can. A nanny, if there is one, starts another."""
    client.run_on_scheduler(_end_worker, address)


def _inspect_workers(limit: float, dask_scheduler: Scheduler) -> tuple[int, list[HungTask]]:
    hung = [
        HungTask(str(task.key), address)
        for address, worker in dask_scheduler.workers.items()
        for task, elapsed in worker.executing.items()
        if elapsed > limit
    ]
    return dask_scheduler.total_nthreads, hung


async def _end_worker(address: str, dask_scheduler: Scheduler) -> None:
    if (worker := dask_scheduler.workers.get(address)) is None:
        return
    if worker.nanny:
        await dask_scheduler.restart_workers([address], on_error="return", stimulus_id="tile-timed-out")
    else:
        await dask_scheduler.remove_worker(address, expected=True, stimulus_id="tile-timed-out")
