"""Deciding which tiles to fit. Every refusal happens here, before any server or worker starts."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

from crowdsource_core.errors import InputError
from flows.recipe import Recipe
from flows.run_folder import RunFolder
from flows.settings import Survey
from flows.status import read_status
from flows.tile_lists import select_tiles

TileSpec = str | os.PathLike[str] | Iterable[str]


@dataclass(frozen=True)
class Work:
    """Tiles of a run folder to fit: those of them not yet done, or all of them `again`."""

    folder: RunFolder
    recipe: Recipe
    tiles: list[str]
    again: bool = False
    keep_images: bool = False

    def remaining(self) -> list[str]:
        done = set() if self.again else set(read_status(self.folder.path).done)
        return [tile for tile in self.tiles if tile not in done]


def plan_run(survey: Survey) -> Work:
    folder, recipe, tiles = RunFolder(survey.out), Recipe.of_survey(survey), select_tiles(survey.tiles)
    folder.extend_plan(recipe.record(), tiles, survey.keep_images)
    return Work(folder, recipe, tiles, keep_images=folder.plan().get("keep_images", False))


def plan_rerun(run: str | os.PathLike[str], tiles: TileSpec | None = None, keep_images: bool = False) -> Work:
    folder = RunFolder(run)
    plan = folder.plan()
    recipe = Recipe.from_record(plan["settings"])
    named = plan["tiles"] if tiles in (None, "all") else select_tiles(tiles)
    if strangers := sorted(set(named) - set(plan["tiles"])):
        raise InputError(
            f"{folder.path}: {strangers[0]} is not a tile of this run; `crowdsource run` adds tiles"
        )
    folder.extend_plan(recipe.record(), [])  # the PSF files or the software may have changed since
    return Work(folder, recipe, named, tiles is not None, keep_images or plan.get("keep_images", False))
