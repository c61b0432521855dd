"""Starting a run from an earlier one, which is left as it is."""

import shutil
from typing import Any

from crowdsource_core.errors import InputError
from crowdsource_core.unwise.coadds.files import epoch_of
from flows.store.files import is_locked, link_or_copy
from flows.store.run_folder import RunFolder, setting_changes
from flows.store.tile_inputs import InputCheck

_LOCATIONS = "coadds", "psf_dir", "astrometry", "reference"  # their content counts, and not where they lie


def check_previous(previous: RunFolder, folder: RunFolder) -> None:
    previous.plan()
    if previous.path == folder.path:
        raise InputError(f"{folder.path}: cannot be its own previous run; to update it, leave that out")
    if is_locked(previous.path):
        raise InputError(f"{previous.path}: is still going, so its ids are not settled")
    if folder.exists() and folder.tiles_with_tables() and folder.plan().get("previous") != str(previous.path):
        raise InputError(
            f"{folder.path}: has given ids of its own, so it cannot take those of {previous.path}"
        )


def recipe_changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """What makes the tables of two plans differ even on the same coadds, in words."""

    def essence(plan: dict[str, Any]) -> dict[str, Any]:
        settings = {key: value for key, value in plan["settings"].items() if key not in _LOCATIONS}
        return settings | {
            "epoch": epoch_of(plan["settings"]["coadds"]),
            "software": plan.get("software_version"),
        }

    return setting_changes(essence(old), essence(new))


def unchanged_tiles(
    previous: RunFolder, check: InputCheck, plan: dict[str, Any], tiles: list[str]
) -> list[str]:
    """Those of some tiles whose tables in a previous run are what a run with this plan would make."""
    if recipe_changes(previous.plan(), plan):
        return []
    sound = previous.tiles_with_tables() - previous.failures().keys() - previous.requested()
    sound = {tile for tile in sound if not plan.get("keep_images") or previous.images(tile).exists()}
    verdicts = check.of_tiles(sorted(sound.intersection(tiles)), previous)
    return [tile for tile, verdict in verdicts.items() if not any(verdict)]


def adopt(folder: RunFolder) -> None:
    """Give a claimed folder the ids of its previous run, and the tables that still hold. It resumes."""
    plan = folder.plan()
    if "previous" not in plan or not (tiles := sorted(set(plan["tiles"]) - set(plan.get("adopted", ())))):
        return
    previous = RunFolder(plan["previous"])
    if not previous.exists() and "adopted" in plan:  # all its ledgers are here
        return
    check_previous(previous, folder)
    for tile in previous.tiles_with_tables() | previous.tiles_with_ledgers():
        source = previous.ledger(tile) if previous.ledger(tile).exists() else previous.table(tile)
        if not folder.ledger(tile).exists():
            link_or_copy(source, folder.ledger(tile))
    wanted = sorted(set(tiles) - folder.tiles_with_tables())
    for tile in unchanged_tiles(
        RunFolder(previous.path, read_only=True), InputCheck(folder, plan["settings"]), plan, wanted
    ):
        if previous.images(tile).exists():
            shutil.copytree(
                previous.images(tile), folder.images(tile), copy_function=link_or_copy, dirs_exist_ok=True
            )
        for kind in (RunFolder.preview, RunFolder.footprint, RunFolder.stars, RunFolder.table):
            if kind(previous, tile).exists():
                link_or_copy(kind(previous, tile), kind(folder, tile))
        folder.integrity.record_parquet(folder.table(tile))
    folder.amend_plan(adopted=plan["tiles"])
