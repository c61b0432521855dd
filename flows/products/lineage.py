"""Following an id through a catalog's table of lineage."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING

from crowdsource_core.errors import InputError
from crowdsource_core.unwise.grid.tiles import tile_frame
from flows.store.published import Store

if TYPE_CHECKING:
    from astropy.table import Table

_NAMES = "old_id", "new_id", "event", "fit"


class Lineage(ABC):
    """The part of a run that reads the lineage in its catalog."""

    catalog_path: Path | str

    @property
    @abstractmethod
    def tiles(self) -> list[str]: ...

    @abstractmethod
    def tile(self, tile: str) -> "Table": ...

    def lineage(self, tile: str) -> "Table":
        """What became of a tile's ids: the `event` that led from an `old_id` to a `new_id`."""
        from astropy.table import Table

        rows = [(*(row[name] or "" for name in _NAMES[:3]), row["fit"] or 0) for row in self._events(tile)]
        return Table(rows=rows or None, names=_NAMES, dtype=(str, str, str, int))

    def successors(self, unwise_objid: str) -> list[str]:
        """The ids that the source of an id has now: that id, others, or none if it is lost."""
        found, waiting, seen = [], [unwise_objid], {unwise_objid}
        while waiting:
            name = waiting.pop()
            events = [row for row in self._events(name[:8]) if row["old_id"] == name]
            found += [name] * all(row["event"] == "split" for row in events)
            waiting += (new := {row["new_id"] for row in events if row["new_id"]} - seen)
            seen |= new
        tiles = {name[:8] for name in found}.intersection(self.tiles)
        present = sorted(
            set(found) & {str(name) for tile in tiles for name in self.tile(tile)["unwise_objid"]}
        )
        if found == [unwise_objid] and not present:
            raise InputError(f"{self.catalog_path}: has no record of the id {unwise_objid!r}")
        return present

    def _events(self, tile: str) -> list[dict]:
        import pyarrow.parquet as pq

        store, name = Store(self.catalog_path), f"lineage/{tile_frame(tile.lower()).tile}.parquet"
        with store.faults():
            if not store.exists(name):
                return []
            with store.open(name) as file:
                return pq.read_table(file, page_checksum_verification=True).to_pylist()
