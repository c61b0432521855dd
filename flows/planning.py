"""Deciding which tiles to fit. Every refusal happens here, before any server or worker starts."""

import os
from dataclasses import replace
from typing import Any

from crowdsource_core.errors import InputError
from flows.config.settings import Survey
from flows.config.tile_lists import TileSpec, select_tiles
from flows.store.previous import check_previous
from flows.store.recipe import Recipe
from flows.store.run_folder import RunFolder
from flows.tiles.work import Work

_EXTRAS = "keep_images", "artificial_stars"


def plan_run(survey: Survey) -> Work:
    folder, recipe, tiles = RunFolder(survey.out), Recipe.of_survey(survey), select_tiles(survey.tiles)
    astrometry = recipe.astrometry_of(tiles)
    extras = {name: getattr(survey, name) for name in _EXTRAS}
    if survey.previous and not (folder.exists() and folder.plan().get("previous") == str(survey.previous)):
        check_previous(RunFolder(survey.previous), folder)
        extras["previous"] = str(survey.previous)
    folder.extend_plan(recipe.record(), tiles, **extras)
    return Work(folder, recipe, tiles, astrometry=astrometry, **_extras_of(folder))


def plan_rerun(
    run: str | os.PathLike[str],
    tiles: TileSpec | None = None,
    keep_images: bool = False,
    artificial_stars: bool = False,
) -> Work:
    folder = RunFolder(run)
    plan = folder.plan()
    recipe = Recipe.of_run(folder)
    named = plan["tiles"] if tiles in (None, "all") else select_tiles(tiles)
    if strangers := sorted(set(named) - set(plan["tiles"])):
        advice = "to add it, name it in the command that started the run"
        raise InputError(f"{folder.path}: {strangers[0]} is not a tile of this run; {advice}")
    # The PSF files or the software may have changed since.
    folder.extend_plan(recipe.record(), [], artificial_stars=artificial_stars)
    work = Work(
        folder, recipe, named, tiles is not None, astrometry=recipe.astrometry_of(named), **_extras_of(folder)
    )
    return replace(work, keep_images=keep_images or work.keep_images)


def _extras_of(folder: RunFolder) -> dict[str, Any]:
    return {name: folder.plan().get(name, False) for name in _EXTRAS}
