"""The files of the HATS collection: partitions, their margins, and the metadata."""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from crowdsource_core import __version__
from crowdsource_core.catalog.files import parquet_encoding
from crowdsource_core.io.atomic import written_atomically
from flows.merge.index import ID, INDEX, SCHEMA, index_file, write_index
from flows.merge.partitions import CELL_ORDER, INDEX_ORDER, Layout, Partition, border, coarsen, spatial_index
from flows.merge.sorting import SortedOnDisk
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import read_tile

OBJECTS, MARGIN = "objects", "objects_10arcs"
MARGIN_ARCSEC = 10.0
_MARGIN_ORDER = 13  # the finest order whose pixels are everywhere wider than the margin
_INDEX = pa.field("_healpix_29", pa.int64(), metadata={"description": "Nested HEALPix pixel at order 29"})
_ROW_GROUP = 125_000


def write_partition(run: Path, build: Path, partition: Partition) -> None:
    """Gather a pixel's rows, and those of its margin, straight from the tiles that overlap it."""
    rim = border(partition.order, partition.pixel, _MARGIN_ORDER)
    with TemporaryDirectory(dir=build.parent, ignore_cleanup_errors=True) as scratch:
        parts = {name: SortedOnDisk(Path(scratch, name), _INDEX.name) for name in (OBJECTS, MARGIN)}
        ids = [
            _gather(_indexed(RunFolder(run), tile, partition), partition, rim, parts)
            for tile in partition.tiles
        ]
        for name, rows in parts.items():
            if len(rows):
                _write_rows(rows, partition.file(build / name), build.parent / f"{name}-{partition.name}")
    if len(parts[OBJECTS]):
        with _appearing(
            index_file(build / INDEX, partition), build.parent / f"{INDEX}-{partition.name}"
        ) as file:
            write_index(ids, partition, file)


def _indexed(folder: RunFolder, tile: str, partition: Partition) -> pa.Table:
    """A tile's table with its HEALPix index, and with the seams' rulings in `primary`."""
    table = read_tile(folder, tile).replace_schema_metadata()
    primary, column = table["primary"].to_numpy().copy(), table.schema.get_field_index("primary")
    primary[partition.overruled.get(tile, [])] ^= True
    table = table.set_column(column, table.field(column), pa.array(primary))
    return table.add_column(0, _INDEX, pa.array(spatial_index(table)))


def _gather(
    table: pa.Table, partition: Partition, rim: NDArray[np.int64], parts: dict[str, SortedOnDisk]
) -> pa.ChunkedArray:
    """Add a tile's rows to the partition and to its margin, and return the ids of the first."""
    index, primary = table[_INDEX.name].to_numpy(), table["primary"].to_numpy()
    inside = primary & (coarsen(index, partition.order) == partition.pixel)
    parts[OBJECTS].add(table, inside)
    parts[MARGIN].add(table, primary & np.isin(coarsen(index, _MARGIN_ORDER), rim))
    return table[ID].filter(inside)


def reuse_partition(previous: Path, build: Path, partition: Partition) -> None:
    for file in (
        partition.file(Path(OBJECTS)),
        partition.file(Path(MARGIN)),
        index_file(Path(INDEX), partition),
    ):
        old, new = previous / file, build / file
        if old.exists():
            new.parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(old, new)
            except OSError:  # not every filesystem has hard links
                shutil.copyfile(old, new)


def write_sky_maps(build: Path, layout: Layout) -> Layout:
    """It hands the layout on, so that the metadata are written by the worker that has imported hats."""
    from hats.io.file_io import write_fits_image
    from hats.io.paths import get_point_map_file_pointer
    from hats.io.skymap import write_skymap

    (build / OBJECTS).mkdir(parents=True, exist_ok=True)
    write_skymap(layout.sky_map, build / OBJECTS)
    write_fits_image(layout.sky_map, get_point_map_file_pointer(build / OBJECTS))
    return layout


def write_metadata(run: Path, any_tile: str, build: Path, layout: Layout) -> None:
    from hats.catalog import CollectionProperties

    partitions, rows, name = layout.partitions, layout.sky_map, _name_of(RunFolder(run))
    schema = read_tile(RunFolder(run), any_tile).schema.remove_metadata().insert(0, _INDEX)
    written = _describe_catalog(
        build / OBJECTS, schema, partitions, catalog_name=name, catalog_type="object", skymap_order=CELL_ORDER
    )
    if written != rows.sum():
        raise RuntimeError(f"the merge wrote {written} rows, but counted {rows.sum()} in the tiles")
    _describe_catalog(
        build / MARGIN,
        schema,
        partitions,
        catalog_name=f"{name}_10arcs",
        catalog_type="margin",
        primary_catalog=OBJECTS,
        margin_threshold=MARGIN_ARCSEC,
    )
    _describe_index(build / INDEX, partitions, f"{name}_by_id")
    CollectionProperties.model_validate(
        {
            "name": name,
            "hats_primary_table_url": OBJECTS,
            "all_margins": [MARGIN],
            "default_margin": MARGIN,
            "all_indexes": {ID: INDEX},
            "default_index": ID,
        }
    ).to_properties_file(build)


def _name_of(folder: RunFolder) -> str:
    """Such as unwise_2026_3fa9c1. LSDB ends the columns of a cross-match with it."""
    plan = folder.plan()
    digest = hashlib.sha256(json.dumps([plan.get("created"), plan["settings"]]).encode()).hexdigest()
    words = re.findall("[a-z0-9]+", folder.path.name.lower().removeprefix("unwise")[:30])
    return "_".join(["unwise", *words, digest[:6]])


def _describe_index(path: Path, partitions: Sequence[Partition], name: str) -> None:
    from hats.catalog import TableProperties

    files = [file for each in partitions if (file := index_file(path, each)).exists()]
    properties = {
        "catalog_name": name,
        "catalog_type": "index",
        "total_rows": _write_footers(path / "dataset", SCHEMA, files),
        "primary_catalog": OBJECTS,
        "indexing_column": ID,
    }
    TableProperties.model_validate(properties).to_properties_file(path)


def _describe_catalog(
    path: Path, schema: pa.Schema, partitions: Sequence[Partition], **properties: Any
) -> int:
    """Write what HATS keeps beside the partitions, and return how many rows they hold."""
    from hats.catalog import PartitionInfo, TableProperties
    from hats.pixel_math import HealpixPixel

    present = [each for each in partitions if each.file(path).exists()]
    rows = _write_footers(path / "dataset", schema, [each.file(path) for each in present])
    info = PartitionInfo.from_healpix([HealpixPixel(each.order, each.pixel) for each in present])
    info.write_to_file(catalog_path=path)
    properties |= TableProperties.new_provenance_dict(path, builder=f"crowdsource-survey v{__version__}")
    properties |= {
        "total_rows": rows,
        "ra_column": "ra",
        "dec_column": "dec",
        "healpix_column": _INDEX.name,
        "healpix_order": INDEX_ORDER,
        "hats_order": max((each.order for each in present), default=0),
        "moc_sky_fraction": info.calculate_fractional_coverage(),
    }
    TableProperties.model_validate(properties).to_properties_file(path)
    return rows


def _write_footers(dataset: Path, schema: pa.Schema, files: Sequence[Path]) -> int:
    """One footer at a time: hats' own function holds copies of them all, over 1 GB for the whole sky."""
    dataset.mkdir(parents=True, exist_ok=True)
    pq.write_metadata(schema, dataset / "_common_metadata")
    footers = pq.read_metadata(dataset / "_common_metadata")
    for file in files:
        footer = pq.read_metadata(file)
        footer.set_file_path(file.relative_to(dataset).as_posix())
        footers.append_row_groups(footer)
    footers.write_metadata_file(dataset / "_metadata")
    return footers.num_rows


def _write_rows(rows: SortedOnDisk, path: Path, scratch: Path) -> None:
    with (
        _appearing(path, scratch) as partial,
        pq.ParquetWriter(partial, rows.schema, **parquet_encoding(rows.schema)) as writer,
    ):
        for group in rows.groups(_ROW_GROUP):
            writer.write_table(group)


@contextmanager
def _appearing(path: Path, scratch: Path) -> Iterator[Path]:
    """A file is written outside the catalog, where what a killed worker left would pass for data."""
    with written_atomically(scratch) as partial:
        yield partial
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch.replace(path)
