"""What `show` looks into: a run, or a catalog of `tile` with its coadds."""

import os
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from astropy.table import Table

from crowdsource_core.catalog.tables import bands_of, read_table, to_astropy
from crowdsource_core.errors import InputError
from crowdsource_core.fit.settings import FitSettings
from crowdsource_core.unwise.coadds.files import GivenBase, locate
from crowdsource_core.unwise.grid.frame import TileFrame, unit_vectors
from crowdsource_core.unwise.grid.tiles import primary_tile, tiles_in_cone
from flows.store.recipe import Recipe
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import frame_of, read_tile

_FARTHEST = 1  # arcminute from any row; the catalog does not say where its images end


class Place(NamedTuple):
    tile: str
    ra: float
    dec: float


class RunCatalog:
    def __init__(self, path: Path, coadds: GivenBase | None) -> None:
        self.folder, self.path = RunFolder(path), path
        self.recipe = Recipe.of_run(self.folder)
        self.recipe = replace(self.recipe, coadds=locate(coadds)) if coadds else self.recipe
        self.rows = lru_cache(1)(self._rows)

    def _rows(self, tile: str) -> tuple[TileFrame, Table]:
        table = read_tile(self.folder, tile)
        return frame_of(tile, table), to_astropy(table)

    def at(self, ra: float, dec: float) -> Place:
        """In the primary tile if it is done, or else in another that shows the place."""
        owner = str(primary_tile(ra, dec))
        for tile in sorted(tiles_in_cone(ra, dec, 0), key=lambda tile: tile != owner):
            if self.folder.table(tile).exists():
                frame = frame_of(tile, read_tile(self.folder, tile, ["x", "y", "ra", "dec"]))
                if frame.contains(*frame.to_pixel(ra, dec)):
                    return Place(tile, ra, dec)
        is_done = self.folder.table(owner).exists()
        cause = "is outside the cutout of" if is_done else "has no table for its tile,"
        raise InputError(f"{self.path}: RA {ra:g}, Dec {dec:g} {cause} {owner}")

    def named(self, name: str) -> Place:
        if (tile := name[:8]) in self.folder.tiles_with_tables():
            table = read_tile(self.folder, tile, ["unwise_objid", "ra", "dec"])
            for row in table.filter(pc.field("unwise_objid") == name).to_pylist():
                return Place(tile, row["ra"], row["dec"])
        raise InputError(f"{self.path}: has no row with the id {name!r}")


class TileCatalog:
    def __init__(self, path: Path, coadds: GivenBase | None) -> None:
        self.path, self._table = path, read_table(path)
        record = self._table.meta
        if "unwise_objid" not in self._table.colnames or "fit" not in record or not len(self._table):
            raise InputError(
                f"{path}: is neither a run nor a catalog of `crowdsource tile` with sources in it"
            )
        if not coadds:
            raise InputError(f"{path}: a catalog does not say where its coadds are; give --coadds")
        bands, fit = tuple(bands_of(self._table.colnames)), FitSettings.preset(**record["fit"])
        self.recipe = Recipe(locate(coadds), bands, None, fit, epochs=record.get("epochs"))

    def rows(self, tile: str) -> tuple[TileFrame, Table]:
        """All the rows, on one tile's pixels: a cutout may take some of its sources from another."""
        table, own = self._table.copy(), self._table["coadd_id"] == tile
        frame = frame_of(tile, pa.table({name: table[name].value[own] for name in ("x", "y", "ra", "dec")}))
        table["x"][~own], table["y"][~own] = frame.to_pixel(table["ra"].value[~own], table["dec"].value[~own])
        return frame, table

    def at(self, ra: float, dec: float) -> Place:
        cosines = unit_vectors(self._table["ra"].value, self._table["dec"].value) @ unit_vectors(ra, dec)
        if not cosines.max() > np.cos(np.radians(_FARTHEST / 60)):
            raise InputError(f"{self.path}: has no row within {_FARTHEST}′ of RA {ra:g}, Dec {dec:g}")
        return Place(str(self._table["coadd_id"][cosines.argmax()]), ra, dec)

    def named(self, name: str) -> Place:
        for row in self._table[self._table["unwise_objid"] == name]:
            return Place(str(row["coadd_id"]), row["ra"], row["dec"])
        raise InputError(f"{self.path}: has no row with the id {name!r}")


Catalog = RunCatalog | TileCatalog


def open_catalog(path: str | os.PathLike[str], coadds: GivenBase | None) -> Catalog:
    return (TileCatalog if Path(path).is_file() else RunCatalog)(Path(path), coadds)
