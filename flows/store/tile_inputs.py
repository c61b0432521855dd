"""Whether the files that a tile was fitted from are still the same.

A verdict is kept with the state of the files and folders that it rests on, so that the next costs only a few
calls to `stat`. A file whose stamp has changed is read once, to learn whether its content has.
"""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from crowdsource_core.catalog.provenance import provenance_of
from crowdsource_core.errors import InputError
from crowdsource_core.io.file_versions import Version, digest_of
from crowdsource_core.io.remote_errors import Unavailable
from crowdsource_core.unwise.coadds.files import Base, is_remote, joined, places_of, root_of
from flows.store.integrity import state_of
from flows.store.run_folder import RunFolder

NO_RECORD = "their tables come from an earlier release, which kept no record of its inputs"
NOT_ASKED = "their coadds are at a server, which was not asked"
GONE = "their coadds are not where they were"
_THREADS = 4


class Verdict(NamedTuple):
    change: str = ""
    """What differs, if anything does."""
    doubt: str = ""
    """Why nothing can be said, if so."""


@dataclass
class InputCheck:
    """Checks tables against the coadds, and keeps what it learns in a run folder."""

    folder: RunFolder
    settings: dict[str, Any]
    """As in run.json. They say which coadds are wanted."""
    asks_server: bool = True
    outage: str = ""
    """Set once a server has not answered, after which it is asked no more."""

    @property
    def _coadds(self) -> Base:
        return joined(places_of(self.settings["coadds"]))

    def of_tiles(self, tiles: Iterable[str], source: RunFolder | None = None) -> dict[str, Verdict]:
        """The verdicts on the tables of the folder, or of another `source`."""
        tables = {tile: (source or self.folder).table(tile) for tile in tiles}
        places = places_of(root_of(self._coadds))
        if not all(is_remote(each) or Path(each).is_dir() for each in places):
            return dict.fromkeys(tables, Verdict(doubt=GONE))
        known = {tile: self._known(tile, table) for tile, table in tables.items()}
        unknown = [tile for tile, verdict in known.items() if verdict is None]
        pool = ThreadPoolExecutor(_THREADS)
        try:
            found = dict(
                zip(unknown, pool.map(self._checked, unknown, map(tables.get, unknown)), strict=True)
            )
        finally:
            pool.shutdown(cancel_futures=True)
        return {tile: verdict or found[tile] for tile, verdict in known.items()}

    def _known(self, tile: str, table: Path) -> Verdict | None:
        is_at_server = is_remote(self._coadds)
        kept = self.folder.integrity.read(f"inputs-{tile}", watched=list, state=str, verdict=list)
        verdict = (
            Verdict(*kept["verdict"])
            if kept and kept["state"] == self._state(table, kept["watched"])
            else None
        )
        if is_at_server and not self.asks_server:
            return verdict if verdict and any(verdict) else Verdict(doubt=NOT_ASKED)
        return None if is_at_server else verdict

    def _state(self, table: Path, watched: list[str]) -> str:
        status = table.stat()  # a link to it from a later run changes its ctime
        return f"{self._coadds} {status.st_size} {status.st_mtime_ns} {state_of(watched)}"

    def _checked(self, tile: str, table: Any) -> Verdict:
        import pyarrow.parquet as pq

        from crowdsource_core.unwise.coadds.inventory import Inventory

        name = f"inputs-{tile}"
        kept = self.folder.integrity.read(name, digests=dict) or {"digests": {}}
        try:
            if not (recorded := provenance_of(pq.read_schema(table)).get("inputs")):
                verdict = Verdict(doubt=NO_RECORD)
                record = {"watched": [], "state": self._state(table, []), "verdict": verdict}
                self.folder.integrity.keep(name, record)
                return verdict
            if self.outage:
                return Verdict(doubt=self.outage)
            now = Inventory.of(self._coadds, tile, self.settings["bands"], self.settings.get("epochs"))
            watched = [*(place for place, _ in now.files.values() if not is_remote(place)), *now.folders]
            state, digests = self._state(table, watched), kept["digests"]
            verdict = Verdict(_changes(recorded, now.files, digests)) if now.files else Verdict(doubt=GONE)
        except Unavailable as error:
            self.outage = f"their server does not answer ({error})"
            return Verdict(doubt=self.outage)
        except (InputError, OSError, ValueError) as error:
            return Verdict(doubt=f"a file cannot be read ({error})")
        with suppress(OSError):
            record = {"watched": watched, "state": state, "verdict": verdict, "digests": digests}
            self.folder.integrity.keep(name, record)
        return verdict


def _changes(recorded: dict[str, Any], now: dict[str, tuple[str, Version]], digests: dict[str, Any]) -> str:
    """In words. `digests` has those of the files that were read for an earlier verdict, and gains more."""

    def is_same(name: str) -> bool:
        (location, version), was = now[name], Version(**recorded[name])
        if version.size not in (None, was.size):
            return False
        if version.stamp and version.stamp == was.stamp:
            return True
        if not version.stamp or digests.get(name, [None])[0] != version.stamp:
            digests[name] = version.stamp, digest_of(location)
        return digests[name][1] == was.sha256

    if recorded.keys() != now.keys():
        return describe_changes(recorded, now, [])
    return describe_changes(recorded, now, [name for name in now if not is_same(name)])


def describe_changes(old: Iterable[str], new: Iterable[str], changed: Iterable[str]) -> str:
    """Such as "changed: w1-img-m; new: e021, e022". The files of an epoch count as one."""
    kinds = {"changed": changed, "new": set(new) - set(old), "gone": set(old) - set(new)}
    names = {kind: sorted({name.partition("/")[0] for name in each}) for kind, each in kinds.items()}
    return "; ".join(
        f"{kind}: {', '.join(each[:4])}" + f" and {len(each) - 4} more" * (len(each) > 4)
        for kind, each in names.items()
        if each
    )
