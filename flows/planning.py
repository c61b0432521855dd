"""Deciding which tiles to fit. Every refusal happens here, before any server or worker starts."""

import os

from crowdsource_core.errors import InputError
from flows.config.settings import Survey
from flows.config.tile_lists import TileSpec, select_tiles
from flows.store.recipe import Recipe
from flows.store.run_folder import RunFolder
from flows.tiles.work import Work


def plan_run(survey: Survey) -> Work:
    folder, recipe, tiles = RunFolder(survey.out), Recipe.of_survey(survey), select_tiles(survey.tiles)
    astrometry = recipe.astrometry_of(tiles)
    folder.extend_plan(recipe.record(), tiles, survey.keep_images)
    return Work(
        folder, recipe, tiles, keep_images=folder.plan().get("keep_images", False), astrometry=astrometry
    )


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
    keep_images = keep_images or plan.get("keep_images", False)
    return Work(folder, recipe, named, tiles is not None, keep_images, recipe.astrometry_of(named))
