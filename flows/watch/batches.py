"""A run's tiles in the batches that Prefect shows, each of which costs its server two requests or more."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from flows.tiles.work import State

MOST_BATCHES = 300
_MOST_REASONS = 20


@dataclass
class Batch:
    """Tiles that are dispatched one after another, or else a step of the run."""

    task: str
    name: str
    size: int = 1
    ended: int = 0
    running: set[str] = field(default_factory=set)
    waiting: dict[str, str] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)

    def mark(self, tile: str, state: State, reason: str) -> None:
        self.running.discard(tile)
        self.waiting.pop(tile, None)
        if state is State.RUNNING:
            self.running.add(tile)
        elif state is State.RETRYING:
            self.waiting[tile] = reason
        else:
            self.ended += 1
            if state is State.FAILED:
                self.failed[tile] = reason

    @property
    def state(self) -> State:
        if self.ended == self.size:
            return State.FAILED if self.failed else State.DONE
        return State.RETRYING if self.waiting and not self.running else State.RUNNING

    @property
    def message(self) -> str:
        reasons = {State.FAILED: self.failed, State.RETRYING: self.waiting}.get(self.state, {})
        if self.size == 1 or not reasons:
            return "".join(reasons.values())
        lines = [f"{tile}: {reason}" for tile, reason in reasons.items()]
        return "\n".join([f"{len(lines)} of {self.size} tiles", *lines[:_MOST_REASONS]])


def plan_batches(tiles: Sequence[str]) -> dict[str, Batch]:
    """The batch of each tile."""
    size = -(-len(tiles) // MOST_BATCHES) or 1
    batches: dict[str, Batch] = {}
    for start in range(0, len(tiles), size):
        part = tiles[start : start + size]
        name = part[0] if len(part) == 1 else f"{part[0]} to {part[-1]} ({len(part)} tiles)"
        batches |= dict.fromkeys(part, Batch("fit tiles", name, len(part)))
    return batches
