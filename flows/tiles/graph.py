"""One tile as Dask tasks: stage its images, and then run the driver's stages.

The fit is imported inside the tasks, because the run's own process and the scheduler load this module too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dask.task_spec import Task, TaskRef
from distributed import Client, Future

from crowdsource_core.fit.driver import run_stages
from flows.tiles.attempt import Attempt, Delivered, Staged


def submit_stage(client: Client, attempt: Attempt, task: Callable[[Attempt], Any] | None = None) -> Future:
    """Submit a tile's staging. It resolves to `Staged`, or to `Delivered` if the tile is one subregion."""
    # Staging goes before the fits, so that a download overlaps them and no worker waits for a tile.
    return client.submit(task or stage, attempt, key=attempt.key("stage"), priority=int(task is None))


def submit_fit(client: Client, attempt: Attempt, staged: Staged) -> Future:
    """Submit the stages of a staged tile's fit, which resolve to `Delivered`."""
    graph = _Graph(attempt, staged, {})
    last = run_stages(graph)
    # Dask would mix the tiles of a whole minute, and the workers would hold the parts of them all.
    return client.get(graph.tasks, last.key, sync=False, fifo_timeout="0s")


@dataclass(frozen=True)
class _Graph:
    """The driver's executor for Dask. It only collects the tasks, which take the names of their stages."""

    attempt: Attempt
    staged: Staged
    tasks: dict[str, Task]

    def once(self, stage: Callable[..., Any], *inputs: Any) -> TaskRef:
        return self._add(self.attempt.key(stage.__name__), stage, *inputs)

    def each(self, stage: Callable[..., Any], *inputs: Any) -> list[TaskRef]:
        name = self.attempt.key(stage.__name__)
        return [self._add(f"{name}-{i}", stage, i, *inputs) for i in range(self.staged.subregions)]

    def _add(self, key: str, stage: Callable[..., Any], *inputs: Any) -> TaskRef:
        self.tasks[key] = Task(key, run_stage, stage, self.attempt, self.staged, *inputs)
        return TaskRef(key)


def stage(attempt: Attempt) -> Staged | Delivered:
    from flows.tiles.job import stage_tile

    return stage_tile(attempt)


def run_stage(stage: Callable[..., Any], attempt: Attempt, staged: Staged, *inputs: Any) -> Any:
    from flows.tiles.job import staged_job

    return stage(staged_job(attempt, staged), *inputs)
