"""What went wrong with a tile, and whether another try could help."""

import errno
import traceback
from concurrent.futures import CancelledError

from distributed import Client, KilledWorker

from crowdsource_core.errors import InputError
from flows.errors import one_line
from flows.services.dask_internals import RunningTask, call_stack
from flows.store.run_folder import Failure


class TileTimeout(TimeoutError):
    pass


def is_transient(error: BaseException) -> bool:
    """Whether another try could help. The fit is deterministic, so only trouble with machines may pass."""
    return isinstance(error, OSError | MemoryError | CancelledError)


def lost_its_files(error: BaseException) -> bool:
    """Whether a task's files vanished, as when a worker that was thought lost has delivered the tile."""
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


def timeout_error(client: Client, task: RunningTask, limit: float) -> TileTimeout:
    error = TileTimeout(f"{task.key}: timed out (still running after {limit:g} s)")
    if stack := call_stack(client, task):
        error.add_note(f"It was at:\n{stack}")
    return error
