"""Reading a version that `publish` has made."""

import json
from typing import TYPE_CHECKING, Any

from crowdsource_core.errors import InputError, did_you_mean
from crowdsource_core.unwise.grid.tiles import tile_frame
from flows.products.lineage import Lineage
from flows.store.published import LATEST, MANIFEST, VERSIONS, Store

if TYPE_CHECKING:
    from astropy.table import Table

_TILE_RADIUS = 4200  # arcsec


class PublishedRun(Lineage):
    """The latest version at an address, or the one that the address names; `open_run` makes one."""

    def __init__(self, store: Store) -> None:
        with store.faults():
            self._store = store = (
                Store(f"{store.url}/{VERSIONS}/{store.latest()}") if store.exists(LATEST) else store
            )
            if not store.exists(MANIFEST):
                raise InputError(f"{store.url}: holds no published catalog, or none that is whole")
            self.settings: dict[str, Any] = json.loads(store.read("provenance.json"))["run"]["settings"]
            self._tiles: list[str] = json.loads(store.read("tiles.json"))["merged"]
        self.path = self.catalog_path = store.url
        """The HATS collection of this version, for `lsdb.open_catalog`."""
        self.bands: tuple[str, ...] = tuple(self.settings["bands"])

    def __repr__(self) -> str:
        return f"<PublishedRun {self.path}: {len(self.tiles):,} tiles of {', '.join(self.bands)}>"

    @property
    def tiles(self) -> list[str]:
        """The tiles that the catalog has."""
        return self._tiles

    def tile(self, tile: str) -> "Table":
        """The rows that a tile gave to the catalog, with units and magnitudes."""
        import hats
        import pyarrow as pa
        import pyarrow.parquet as pq
        from upath import UPath

        from crowdsource_core.catalog.tables import to_astropy

        if (frame := tile_frame(tile.lower())).tile not in self.tiles:
            raise InputError(
                f"{self.path}: has no rows of {frame.tile}{did_you_mean(frame.tile, self.tiles)}"
            )
        store, own = self._store, [("coadd_id", "==", frame.tile)]
        with store.faults():
            catalog: Any = hats.read_hats(UPath(self.path) / "objects")  # as text, S3 is asked anonymously
            near = catalog.filter_by_cone(frame.ra, frame.dec, _TILE_RADIUS)
            names = [
                f"Norder={each.order}/Dir={each.dir}/Npix={each.pixel}.parquet"
                for each in near.get_healpix_pixels()
            ]
            options = {"filesystem": store.filesystem, "filters": own, "partitioning": None}
            parts = [
                pq.read_table(store.path(f"objects/dataset/{name}"), **options)
                for name in names or ["_common_metadata"]
            ]
        return to_astropy(pa.concat_tables(parts).drop_columns("_healpix_29").sort_by("unwise_objid"))
