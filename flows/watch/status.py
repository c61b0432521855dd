"""How far a run has come, read from its folder."""

import os
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from crowdsource_core.io.text import counted
from flows.merge.inputs import catalog_damage, is_current, read_counts
from flows.store.files import is_locked, read_json
from flows.store.run_folder import Failure, RunFolder
from flows.store.tile_inputs import NOT_ASKED, InputCheck

_EXAMPLES = 3
_LIVE = {
    "d": "done",
    "f": "failed",
    "r": "running",
    "w": "to retry",
    "p": "pending",
}  # by the letter of a State


@dataclass(frozen=True)
class RunStatus:
    """The state of a run. Every planned tile is in exactly one of `done`, `failed` and `pending`."""

    path: Path
    done: list[str]
    failed: dict[str, Failure]
    pending: list[str]
    running: bool
    tiles_per_hour: float | None
    hours_left: float | None
    catalog_is_current: bool
    rows: dict[str, int] = field(default_factory=dict)
    """What the last merge did with the tiles' rows, as in the catalog's provenance.json."""
    waiting: str | None = None
    """What holds up a run that is going, such as an outage of the coadds' server."""
    catalog_damage: str = ""
    """Which file of the catalog is damaged or absent, if any is."""
    outdated: dict[str, str] = field(default_factory=dict)
    """The pending tiles that have a table, with what has changed since it was made."""
    unchecked: dict[str, str] = field(default_factory=dict)
    """The done tiles whose inputs could not be checked, with the reason."""
    live_counts: dict[str, int] = field(default_factory=dict)
    """While the run goes on, its tiles that are done, failed, running, to retry and pending."""

    @property
    def total(self) -> int:
        return len(self.done) + len(self.failed) + len(self.pending)

    def __str__(self) -> str:
        counts = f"{len(self.done):,} done, {len(self.failed):,} failed, {len(self.pending):,} pending"
        counts = ", ".join(f"{count:,} {name}" for name, count in self.live_counts.items()) or counts
        lines = [f"{self.path}: {counts}, of {self.total:,} tiles"]
        if self.running:
            lines.append(f"Running: {describe_pace(self.tiles_per_hour, self.hours_left)}")
            lines += [f"Waiting: {self.waiting}"] if self.waiting else []
        elif self.pending:
            lines.append(f"Not running: {RunFolder(self.path).command('rerun')} resumes it")
        lines += self._inputs()
        if self.catalog_is_current:
            lines += [
                f"Catalog: {self.path / 'catalog'}",
                *(f"  {line}" for line in describe_rows(self.rows)),
            ]
        elif self.done and not self.running:
            fault = self.catalog_damage or "not up to date with the tiles"
            remedy = RunFolder(self.path).command("rerun" if self.failed else "merge")
            lines.append(f"Catalog: {fault}; {remedy} makes it")
        return "\n".join([*lines, *self._failures_by_cause()])

    def _inputs(self) -> list[str]:
        lines = [f"Out of date: {len(self.outdated):,}"] * bool(self.outdated)
        lines += [f"  {tile}  {change}" for tile, change in list(self.outdated.items())[:_EXAMPLES]]
        lines += [f"  and {len(self.outdated) - _EXAMPLES:,} more"] * (len(self.outdated) > _EXAMPLES)
        for doubt, count in Counter(self.unchecked.values()).most_common(_EXAMPLES):
            advice = f"; {RunFolder(self.path).command('status', '--ask-server')} does" * (doubt == NOT_ASKED)
            lines.append(f"Cannot be checked: {counted(count, 'tile')}, since {doubt}{advice}")
        return lines

    def _failures_by_cause(self) -> list[str]:
        groups = defaultdict(list)
        for tile, failure in self.failed.items():
            groups[failure.cause].append(f"  {tile}  {failure.reason}")
        lines = []
        for cause, examples in sorted(groups.items(), key=lambda group: -len(group[1])):
            lines += [f"Failed, {cause}: {len(examples):,}", *examples[:_EXAMPLES]]
            if len(examples) > _EXAMPLES:
                lines.append(f"  and {len(examples) - _EXAMPLES:,} more")
        return lines


def read_status(run: str | os.PathLike[str], *, ask_server: bool = False) -> RunStatus:
    """The state of the run in a folder. It is safe to call while the run goes on.

    Local coadds are checked against the tables. Those at a URL are checked only with `ask_server`.

    Example:
        >>> read_status("run").pending
        []
    """
    folder = RunFolder(run)
    tiles = (plan := folder.plan())["tiles"]
    failed, tables = folder.failures(), folder.tiles_with_tables()
    running = is_locked(folder.path)
    pace = (running and read_json(folder.rate_file, tiles_per_hour=object)) or {}
    damage = "" if running else catalog_damage(folder)
    fitted = [tile for tile in tiles if tile in tables and tile not in failed]
    verdicts = InputCheck(folder, plan["settings"], ask_server).of_tiles(fitted) if fitted else {}
    outdated = dict.fromkeys(sorted(folder.requested().intersection(fitted)), "a rerun was asked for")
    outdated |= {tile: each.change for tile, each in verdicts.items() if each.change}
    return RunStatus(
        path=folder.path,
        done=[tile for tile in fitted if tile not in outdated],
        failed=failed,
        pending=[tile for tile in tiles if tile in outdated or (tile not in tables and tile not in failed)],
        running=running,
        tiles_per_hour=pace.get("tiles_per_hour"),
        hours_left=pace.get("hours_left"),
        catalog_is_current=not running and is_current(folder),
        rows=read_counts(folder.catalog),
        waiting=pace.get("waiting"),
        catalog_damage=damage,
        live_counts={name: pace["counts"].get(state, 0) for state, name in _LIVE.items()}
        if "counts" in pace
        else {},
        outdated=outdated,
        unchecked={
            tile: each.doubt for tile, each in verdicts.items() if each.doubt and tile not in outdated
        },
    )


def describe_rows(rows: dict[str, int]) -> list[str]:
    if not rows:
        return []
    left = f"{rows['non_primary_left']:,} non-primary rows stayed in the tile tables"
    if uncovered := rows["non_primary_uncovered"]:
        left += f"; {uncovered:,} of them belong to tiles that the catalog lacks"
    seams = f"{rows['seam_rows_dropped']:,} dropped and {rows['seam_rows_added']:,} added at tile boundaries"
    return [f"{rows['sources']:,} sources ({seams})", left]


def describe_pace(tiles_per_hour: float | None, hours_left: float | None) -> str:
    if tiles_per_hour is None or hours_left is None:
        return "no rate yet"
    return f"{tiles_per_hour:,.0f} tiles an hour, {describe_hours(hours_left)} left"


def describe_hours(hours: float) -> str:
    minutes, seconds = divmod(round(hours * 3600), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min" if minutes else f"{seconds} s"
