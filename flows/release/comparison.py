"""`crowdsource compare`: how two runs differ."""

import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from crowdsource_core.io.text import counted
from flows.config.settings import Cluster, Limits
from flows.release.differences import Difference, tile_differences
from flows.store.previous import recipe_changes
from flows.store.run_folder import RunFolder

_BATCH, _LISTED = 8, 20


@dataclass(frozen=True)
class Comparison:
    """Two runs, and the `Difference` of each tile that `changed`."""

    old: Path
    new: Path
    unchanged: list[str]
    changed: dict[str, Difference]

    def summary(self) -> list[str]:
        each = self.changed.values()
        lines = [f"{counted(len(each), 'tile')} changed, and {len(self.unchanged):,} did not"]
        if each:
            gained, lost, before = (
                sum(getattr(one, name) for one in each) for name in ("gained", "lost", "before")
            )
            lines.append(
                f"The changed tiles had {before:,} sources; they lost {lost:,} and gained {gained:,}"
            )
        for name, (unit, values) in self.shifts().items():
            worst = max(values, key=lambda tile: abs(values[tile]))
            digits, middle = 3 if unit == "mag" else 0, np.median(list(values.values()))
            lines.append(
                f"Shift of {name}: {middle:+.{digits}f} {unit} in the median tile,"
                f" and {values[worst]:+.{digits}f} in {worst}"
            )
        return lines

    def shifts(self) -> dict[str, tuple[str, dict[str, float]]]:
        """For each kind of shift, its unit and its value in each tile that has one."""
        found: dict[str, tuple[str, dict[str, float]]] = {}
        for tile, each in self.changed.items():
            values = {f"{band.upper()} magnitude": shift for band, shift in each.flux_shift.items()}
            values |= {f"{band.upper()} depth": shift for band, shift in each.depth_shift.items()}
            for name, value in (values | {"place": each.place_shift}).items():
                if value is not None:
                    found.setdefault(name, ("mas" if name == "place" else "mag", {}))[1][tile] = value
        return found

    def beyond(self, limits: Limits) -> Iterator[str]:
        """The limits that any tile of the old run passes, in words."""
        for tile, each in self.changed.items():
            values = {
                "lost_share": each.lost / max(each.before, 1),
                "gained_share": each.gained / each.before if each.before else 0,
                "flux_shift": max(map(abs, each.flux_shift.values()), default=0),
                "place_shift": each.place_shift or 0,
                "depth_loss": -min(each.depth_shift.values(), default=0),
            }
            for name, value in values.items():
                if (limit := getattr(limits, name)) is not None and value > limit:
                    yield f"{tile}: {name} is {value:.3g}, over the limit of {limit:g}"

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"old": str(self.old), "new": str(self.new)}

    def __str__(self) -> str:
        listed = [
            f"  {tile}  {each.lost:,} lost, {each.gained:,} gained ({each.why})"
            for tile, each in list(self.changed.items())[:_LISTED]
        ]
        more = [f"  and {len(self.changed) - _LISTED:,} more"] * (len(self.changed) > _LISTED)
        return "\n".join([f"From {self.old} to {self.new}", *self.summary(), *listed, *more])


def compare_runs(
    old: str | os.PathLike[str],
    new: str | os.PathLike[str],
    cluster: Cluster | None = None,
    *,
    page: str | os.PathLike[str] | None = None,
) -> Comparison:
    """Compare the tile tables of two runs, on a `cluster` or else on local workers. Neither run is changed.

    Sources are matched by their places, so the runs need not share their ids. `page` is a .html to write.

    Example:
        >>> compare_runs("run", "run").changed
        {}
    """
    first, second = RunFolder(old), RunFolder(new)
    why = "; ".join(recipe_changes(first.plan(), second.plan()))
    tables = first.tiles_with_tables(), second.tiles_with_tables()
    linked = {tile for tile in tables[0] & tables[1] if first.table(tile).samefile(second.table(tile))}
    changed: dict[str, Difference] = {}
    if tiles := sorted((tables[0] | tables[1]) - linked):
        from flows.services.cluster import connect
        from flows.tiles.watchdog import Watchdog

        cluster = cluster or Cluster()
        with TemporaryDirectory(prefix="crowdsource-") as logs, connect(cluster, Path(logs)) as client:
            batches = (tiles[start : start + _BATCH] for start in range(0, len(tiles), _BATCH))
            futures = [
                client.submit(tile_differences, first.path, second.path, each, why, pure=False)
                for each in batches
            ]
            Watchdog(client, cluster).wait(futures)
            changed = {tile: one for each in client.gather(futures) for tile, one in each.items()}
    comparison = Comparison(
        first.path, second.path, sorted((tables[0] | tables[1]) - changed.keys()), changed
    )
    if page:
        from flows.release.comparison_page import write_page

        write_page(Path(page), comparison)
    return comparison
