"""All that we use of Dask's scheduler beyond its public interface. A new release of Dask may break this."""

import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import distributed.http
from distributed import Client, Scheduler, Status

PAGE_TEMPLATES = Path(distributed.http.__file__).parent / "templates"
_ANSWER_SECONDS = 10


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


def inspect_cluster(client: Client) -> ClusterState:
    """What the workers are doing. It raises TimeoutError if the scheduler does not answer."""
    return client.run_on_scheduler(_inspect_cluster, callback_timeout=_ANSWER_SECONDS)


def call_stack(client: Client, task: RunningTask) -> str:
    """Where a task is. Unlike Dask's public call, this gives up on a worker that is frozen or cut off."""
    with suppress(OSError):
        stacks = client.sync(client.scheduler.call_stack, keys=[task.key], callback_timeout=_ANSWER_SECONDS)
        return "".join(stacks.get(task.worker, {}).get(task.key, []))
    return ""


def has_dashboard(scheduler: Scheduler) -> bool:
    return any(hasattr(app, "app_paths") for app in scheduler.http_application.applications)


def dashboard_menus(scheduler: Scheduler) -> dict[str, Any]:
    """The lists of "pages" and "plots" from which every page of the dashboard draws its menu."""
    from distributed.dashboard.scheduler import template_variables

    return template_variables(scheduler)


def add_route(scheduler: Scheduler, *route: Any) -> None:
    """Serve a Tornado route on the dashboard's port, before Dask's own."""
    scheduler.http_application.add_handlers(".*$", [route])


def end_workers(client: Client, addresses: set[str]) -> None:
    """End the processes of some workers, since a thread cannot be stopped. A nanny starts another."""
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
