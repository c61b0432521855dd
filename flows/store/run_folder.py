"""The run folder, which alone knows what is done: a tile is done when its table is in place and holds."""

import json
import os
import re
import shlex
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from crowdsource_core.errors import InputError
from crowdsource_core.io.atomic import sweep
from crowdsource_core.io.links import check_links
from crowdsource_core.unwise.coadds.files import epoch_of, is_remote, joined, places_of, root_of
from flows.errors import RunStopped, is_disk_full
from flows.store.files import locked, read_json, replace_folder, restore_folder, write_json
from flows.store.integrity import IntegrityRecords

FORMAT_VERSION = 1
_JOINABLE_VERSIONS = {"0.1.0", "0.2.0", "0.3.0"}  # earlier releases whose tables can be upgraded
KEYS_PREFIX = ".keys-"
"""Of the folder in `logs` from which a run's Slurm jobs read their keys."""
_TILE = re.compile(r"\d{4}[pm]\d{3}")
_STAGED = re.compile(rf"{_TILE.pattern}(-[0-9a-f]+.*|\.npy)|spent|(catalog|seams)-[0-9a-f]{{8}}")
FOLDERS = "tiles", "images", "previews", "footprints", "artificial-stars", "catalog", "failures", "ids"
_SETTINGS: dict[str, Any] = {"coadds": str | list, "bands": list, "fit": dict}


@dataclass(frozen=True)
class Failure:
    """Why a tile has no table. `cause` is a few words that like failures share; `reason` names the file."""

    cause: str
    reason: str
    attempts: int
    traceback: str


class RunFolder:
    def __init__(self, path: str | os.PathLike[str], *, read_only: bool = False) -> None:
        self.path = Path(path).resolve()
        self.catalog = self.path / "catalog"
        self.staging = self.path / "staging"
        self.report = self.path / "report.html"
        self.maps = self.path / "maps"
        self.logs = self.path / "logs"
        self.prefect_history = self.logs / "prefect.db"
        self.rate_file = self.path / ".rate.json"
        self.integrity = IntegrityRecords(self.path / ".verified", read_only)
        self._requests = self.path / ".requested.json"
        self._plan_file = self.path / "run.json"
        self._tables = self.path / "tiles"
        self._failures = self.path / "failures"

    def plan(self) -> dict[str, Any]:
        """The content of run.json."""
        try:
            plan = json.loads(self._plan_file.read_bytes())
            if plan["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{self._plan_file}: format {plan['format_version']} needs a newer crowdsource-survey"
                    f" (this one reads format {FORMAT_VERSION})"
                )
            is_whole = all(isinstance(plan["settings"][key], kind) for key, kind in _SETTINGS.items())
            if not (
                is_whole and isinstance(plan["tiles"], list) and all(map(_TILE.fullmatch, plan["tiles"]))
            ):
                raise TypeError
        except (FileNotFoundError, NotADirectoryError):
            check_links(self.path)
            raise InputError(f"{self.path}: not a run folder (it has no run.json)") from None
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            raise InputError(f"{self._plan_file}: damaged, or not written by crowdsource") from None
        for name in FOLDERS:  # any may be a link to another disk, and without it would seem empty
            check_links(self.path / name)
        return plan

    def command(self, name: str, *options: str) -> str:
        """A command on this run, for a message, as it can be typed."""
        return f"`{shlex.join(['crowdsource', name, str(self.path), *options])}`"

    def exists(self) -> bool:
        return self._plan_file.exists()

    def extend_plan(self, recipe: dict[str, Any], tiles: Sequence[str], **extras: bool | str) -> None:
        """Start a run, or add tiles to one. Its recipe may change only until a tile is done.

        The `extras` do not change a table. Once asked for, they hold for the folder.
        """
        if self.exists():
            self._plan_for(recipe)
        elif taken := [p for p in (self._tables, self._failures, self.catalog, self.staging) if p.exists()]:
            raise InputError(f"{self.path}: has {taken[0].name}/ but no run.json; choose another folder")
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path):
            created = datetime.now(UTC).isoformat(timespec="seconds")
            fresh = {"format_version": FORMAT_VERSION, "created": created, **recipe, "tiles": []}
            plan = self._plan_for(recipe) if self.exists() else fresh
            plan["tiles"] = sorted({*plan["tiles"], *tiles})
            plan |= {name: wanted for name, wanted in extras.items() if wanted}
            if not self.exists() or plan != self.plan():
                write_json(self._plan_file, plan)

    def amend_plan(self, **entries: Any) -> None:
        """Only for the process that has claimed the folder."""
        write_json(self._plan_file, self.plan() | entries)

    def request(self, tiles: Sequence[str]) -> None:
        """Note in a claimed folder that some tiles are to be fitted again, until they have new tables."""
        if wanted := (self.requested() | set(tiles)) & self.tiles_with_tables():
            write_json(self._requests, {"tables": {tile: self.table_version(tile) for tile in wanted}})
        else:
            self._requests.unlink(missing_ok=True)

    def requested(self) -> set[str]:
        asked = (read_json(self._requests, tables=dict) or {}).get("tables", {})
        return {
            tile for tile in asked if self.table(tile).exists() and asked[tile] == self.table_version(tile)
        }

    def table_version(self, tile: str) -> str:
        """A token that changes when a tile's table does."""
        status = self.table(tile).stat()
        return f"{status.st_mtime_ns}:{status.st_size}"

    def _plan_for(self, recipe: dict[str, Any]) -> dict[str, Any]:
        return self.check_recipe(recipe) if self.tiles_with_tables() else self.plan() | recipe

    def check_recipe(self, recipe: dict[str, Any]) -> dict[str, Any]:
        """The plan, if tables made by `recipe` may join those in the folder."""
        plan = self.plan()
        if (earlier := plan.get("software_version")) in _JOINABLE_VERSIONS:
            plan["earlier_versions"] = [*plan.get("earlier_versions", []), earlier]
            plan["software_version"] = recipe["software_version"]
        if (
            _have_moved(plan["settings"]["coadds"], recipe["settings"].get("coadds"))
            and "earlier_versions" not in plan
        ):
            plan["settings"]["coadds"] = recipe["settings"]["coadds"]
        changes = [
            each.removeprefix("settings.")
            for each in setting_changes({key: plan.get(key) for key in recipe}, recipe)
        ]
        if changes:
            raise InputError(
                f"{self.path}: made with other settings ({'; '.join(changes)}); use a new folder"
            )
        return plan

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Become the folder's only writer, with an empty staging area."""
        self.plan()
        with locked(self.path):
            names = [path.name for path in self.staging.glob("*")]
            if names and not any(map(_STAGED.fullmatch, names)):
                raise InputError(
                    f"{self.staging}: was not made by crowdsource, which needs that name; move it"
                )
            self._clear_leftovers()
            try:
                self.staging.mkdir(exist_ok=True)
                yield
            except OSError as error:
                if is_disk_full(error):
                    advice = "make room, then give the same command again"
                    raise RunStopped(f"{error.filename or self.path}: the disk is full; {advice}") from error
                raise
            finally:
                self._clear_leftovers()

    def table(self, tile: str) -> Path:
        return self._tables / tile[:3] / f"{tile}.parquet"

    def tiles_with_tables(self) -> set[str]:
        """The tiles that have a table in its place, damaged or not. A user's copies do not count."""
        for folder in self._tables.glob("[0-9][0-9][0-9]"):
            check_links(folder)
        paths = self._tables.glob("[0-9][0-9][0-9]/*.parquet")
        return {
            path.stem for path in paths if _TILE.fullmatch(path.stem) and path.parent.name == path.stem[:3]
        }

    def ledger(self, tile: str) -> Path:
        return self.path / "ids" / tile[:3] / f"{tile}.parquet"

    def tiles_with_ledgers(self) -> set[str]:
        return {path.stem for path in self.path.glob("ids/???/*.parquet") if _TILE.fullmatch(path.stem)}

    def accept_ledger(self, tile: str, finished: Path) -> None:
        _move(finished, self.ledger(tile))

    def damaged_tables(self) -> dict[str, Failure]:
        damage = {
            tile: self.integrity.damage_of_parquet(self.table(tile))
            for tile in sorted(self.tiles_with_tables())
        }
        return {
            tile: Failure("damaged table", self.describe_damage(self.table(tile), cause), 0, "")
            for tile, cause in damage.items()
            if cause
        }

    def describe_damage(self, file: Path, cause: str, *options: str) -> str:
        """The message for a damaged file of one tile."""
        remedy = self.command("rerun", "--tiles", file.stem, *options)
        return f"{file}: damaged ({cause}); {remedy} makes it again"

    def images(self, tile: str) -> Path:
        check_links(path := self.path / "images" / tile[:3] / f"{tile}.zarr")
        return path

    def preview(self, tile: str) -> Path:
        return self.path / "previews" / tile[:3] / f"{tile}.npz"

    def footprint(self, tile: str) -> Path:
        return self.path / "footprints" / tile[:3] / f"{tile}.npz"

    def stars(self, tile: str) -> Path:
        return self.path / "artificial-stars" / tile[:3] / f"{tile}.parquet"

    def accept_selection(self, tile: str, footprint: Path, stars: Path | None) -> None:
        _move(footprint, self.footprint(tile))
        if stars:
            _move(stars, self.stars(tile))

    def accept_pictures(self, tile: str, preview: Path, images: Path | None) -> None:
        """Move a tile's pictures in, before its table. No images outlive the fit that they show."""
        # The preview was written first, so it is gone if the folder was discarded under the images' writer.
        _move(preview, self.preview(tile))
        if images:
            self.images(tile).parent.mkdir(parents=True, exist_ok=True)
            replace_folder(images, self.images(tile))
        elif self.images(tile).exists():
            discard(self.images(tile))

    def accept_table(self, tile: str, finished: Path | None) -> None:
        """Mark a tile as done, with a finished table, or if None with the one that it has."""
        if finished:
            _move(finished, self.table(tile))
            self.integrity.record_parquet(self.table(tile))
        (self._failures / f"{tile}.json").unlink(missing_ok=True)

    def record_failure(self, tile: str, failure: Failure) -> None:
        self._failures.mkdir(exist_ok=True)
        write_json(self._failures / f"{tile}.json", asdict(failure))

    def failures(self) -> dict[str, Failure]:
        """The tiles that failed, and those whose tables have been damaged since."""
        found, kinds = self.damaged_tables(), {field.name: field.type for field in fields(Failure)}
        for path in sorted(self._failures.glob("????[pm]???.json")):
            if record := read_json(path, **kinds):  # type: ignore[arg-type]
                found[path.stem] = Failure(**{name: record[name] for name in kinds})
            elif path.exists():  # or else the tile has just succeeded
                found[path.stem] = Failure("unknown", f"{path}: damaged record of a failure", 0, "")
        return dict(sorted(found.items()))

    def _clear_leftovers(self) -> None:
        restore_folder(self.catalog)
        self.rate_file.unlink(missing_ok=True)
        for folder in (self.staging, *self.logs.glob(f"{KEYS_PREFIX}*")):
            discard(folder)
        for folder in (self.path, self._failures, self.logs, self.maps):
            sweep(folder)


def discard(folder: Path) -> None:
    """Remove a folder. It is renamed first, so that a task still writing there fails and leaves nothing."""
    shutil.rmtree(_grave(folder), ignore_errors=True)
    try:
        folder = folder.rename(_grave(folder))
    except FileNotFoundError:
        return
    except OSError:  # on a full disk even a rename can fail
        pass
    shutil.rmtree(folder, ignore_errors=True)


def _move(file: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    file.replace(target)


def _grave(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.discarded")


def setting_changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    old, new = _flatten(old), _flatten(new)
    return [
        f"{key} was {json.dumps(old.get(key))}, now {json.dumps(new.get(key))}"
        for key in sorted(old | new)
        if old.get(key) != new.get(key)
    ]


def _have_moved(old: str | list[str], new: str | list[str] | None) -> bool:
    """Whether a folder of coadds is gone, so that another may take its place. Its files are then checked."""
    gone = [
        each
        for each in places_of(root_of(joined(places_of(old))))
        if not (is_remote(each) or Path(each).exists())
    ]
    return bool(gone and new) and epoch_of(old) == epoch_of(new or "")


def _flatten(nested: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
