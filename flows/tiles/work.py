"""The tiles that a run has to fit, and the states that each passes through."""

from dataclasses import dataclass, field
from enum import StrEnum

from crowdsource_core.unwise.coadds.astrometry import Offsets
from flows.store.recipe import Recipe
from flows.store.run_folder import RunFolder


class State(StrEnum):
    """One letter each, so that the whole sky is one short string."""

    PENDING = "p"
    RUNNING = "r"
    RETRYING = "w"
    DONE = "d"
    FAILED = "f"


@dataclass(frozen=True)
class Work:
    """Tiles of a run folder to fit: those of them not yet done, or all of them `again`."""

    folder: RunFolder
    recipe: Recipe
    tiles: list[str]
    again: bool = False
    keep_images: bool = False
    astrometry: dict[str, Offsets] = field(default_factory=dict)

    def remaining(self) -> list[str]:
        done = set() if self.again else self.folder.tiles_with_tables() - self.folder.failures().keys()
        return [tile for tile in self.tiles if tile not in done]
