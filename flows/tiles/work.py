"""The tiles that a run has to fit, and the states that each passes through."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any

from crowdsource_core.unwise.coadds.astrometry import Offsets
from flows.store.recipe import Recipe
from flows.store.run_folder import RunFolder
from flows.tiles.attempt import Attempt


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
    artificial_stars: bool = False
    first_task: Callable[[Attempt], Any] | None = None
    """In place of the staging of a fit."""
    stale: frozenset[str] = frozenset()
    """The tiles whose tables no longer hold."""

    def remaining(self) -> list[str]:
        done = set() if self.again else self.folder.tiles_with_tables() - self.folder.failures().keys()
        done -= self.stale
        if self.artificial_stars:
            done = set(filter(self._has_stars, done))
        return [tile for tile in self.tiles if tile not in done]

    def lacks_only_stars(self, tile: str) -> bool:
        return (
            self.artificial_stars
            and not self.again
            and tile not in self.stale
            and self._is_sound(self.folder.table(tile))
            and not self._has_stars(tile)
        )

    def _has_stars(self, tile: str) -> bool:
        return self._is_sound(self.folder.stars(tile))

    def _is_sound(self, file: Path) -> bool:
        return file.exists() and not self.folder.integrity.damage_of_parquet(file)
