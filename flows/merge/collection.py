"""The Parquet files of the HATS collection: partitions, their margins, and their footers."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from crowdsource_core.catalog.files import parquet_encoding
from crowdsource_core.io.atomic import written_atomically
from crowdsource_core.io.checksums import file_checksum
from flows.merge.index import ID, INDEX, SCHEMA, index_file, write_index
from flows.merge.inputs import Checksums
from flows.merge.partitions import Partition, border, coarsen, spatial_index
from flows.merge.seams import overruled
from flows.merge.sorting import SortedOnDisk
from flows.store.files import link_or_copy
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import read_tile

OBJECTS, MARGIN = "objects", "objects_10arcs"
MARGIN_ARCSEC = 10.0
_MARGIN_ORDER = 13  # the finest order whose pixels are everywhere wider than the margin
SPATIAL_INDEX = pa.field(
    "_healpix_29", pa.int64(), metadata={"description": "Nested HEALPix pixel at order 29"}
)
_ROW_GROUP = 125_000
_OWN_DATA = re.compile(
    rf"({OBJECTS}|{MARGIN}|{INDEX})/dataset/(Norder=\d+/Dir=\d+/Npix=\d+|index/part\.\d+-\d+)\.parquet"
    r"|lineage/\d{4}[pm]\d{3}\.parquet"
)

Contents = dict[str, dict[str, int]]
"""For each table of the collection, the rows of each partition that has a file there."""


def write_partition(run: Path, build: Path, partition: Partition) -> Checksums:
    """Gather a pixel's rows, and those of its margin, straight from the tiles that overlap it."""
    rim = border(partition.order, partition.pixel, _MARGIN_ORDER)
    with TemporaryDirectory(dir=build.parent, ignore_cleanup_errors=True) as scratch:
        parts = {name: SortedOnDisk(Path(scratch, name), SPATIAL_INDEX.name) for name in (OBJECTS, MARGIN)}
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
    return {name: file_checksum(build / name) for name in files_of(partition) if (build / name).exists()}


def files_of(partition: Partition) -> list[str]:
    """The paths within the catalog that a partition's rows, margin and ids may have."""
    paths = partition.file(Path(OBJECTS)), partition.file(Path(MARGIN)), index_file(Path(INDEX), partition)
    return [path.as_posix() for path in paths]


def _indexed(folder: RunFolder, tile: str, partition: Partition) -> pa.Table:
    """A tile's table with its HEALPix index, and with the seams' rulings in `primary`."""
    table = overruled(read_tile(folder, tile).replace_schema_metadata(), partition.overruled.get(tile, []))
    return table.add_column(0, SPATIAL_INDEX, pa.array(spatial_index(table)))


def _gather(
    table: pa.Table, partition: Partition, rim: NDArray[np.int64], parts: dict[str, SortedOnDisk]
) -> pa.ChunkedArray:
    """Add a tile's rows to the partition and to its margin, and return the ids of the first."""
    index, primary = table[SPATIAL_INDEX.name].to_numpy(), table["primary"].to_numpy()
    inside = primary & (coarsen(index, partition.order) == partition.pixel)
    parts[OBJECTS].add(table, inside)
    parts[MARGIN].add(table, primary & np.isin(coarsen(index, _MARGIN_ORDER), rim))
    return table[ID].filter(pa.array(inside))


def reuse_partition(previous: Path, build: Path, files: Checksums) -> bool:
    """Link a partition's files from the last catalog, unless any is damaged or absent."""
    if not all(
        (previous / name).is_file() and file_checksum(previous / name) == files[name] for name in files
    ):
        return False
    for name in files:
        link_or_copy(previous / name, build / name)
    return True


def keep_users_files(previous: Path, build: Path) -> None:
    """Carry over whatever else was put in the last catalog, such as notes or a cross-match."""
    for path in sorted(previous.rglob("*")):
        name = path.relative_to(previous)
        if (path.is_symlink() or path.is_file()) and not (
            _OWN_DATA.fullmatch(name.as_posix()) or (build / name).exists()
        ):
            link_or_copy(path, build / name)


def write_footers(run: Path, any_tile: str, build: Path, partitions: Sequence[Partition]) -> Contents:
    """Gather the Parquet footers of each table of the collection."""
    schema = read_tile(RunFolder(run), any_tile).schema.remove_metadata().insert(0, SPATIAL_INDEX)
    contents = {}
    for table in (OBJECTS, MARGIN, INDEX):
        path, is_index = build / table, table == INDEX
        files = {each.name: index_file(path, each) if is_index else each.file(path) for each in partitions}
        contents[table] = write_dataset_footers(path / "dataset", SCHEMA if is_index else schema, files)
    return contents


def write_dataset_footers(dataset: Path, schema: pa.Schema, files: dict[str, Path]) -> dict[str, int]:
    """Write the dataset's metadata, a footer at a time: hats' own function takes 1 GB for the whole sky."""
    dataset.mkdir(parents=True, exist_ok=True)
    pq.write_metadata(schema, dataset / "_common_metadata")
    footers = pq.read_metadata(dataset / "_common_metadata")
    rows = {}
    for name, file in files.items():
        if file.exists():
            footer = pq.read_metadata(file)
            footer.set_file_path(file.relative_to(dataset).as_posix())
            footers.append_row_groups(footer)
            rows[name] = footer.num_rows
    footers.write_metadata_file(dataset / "_metadata")
    return rows


def _write_rows(rows: SortedOnDisk, path: Path, scratch: Path) -> None:
    with (
        _appearing(path, scratch) as partial,
        pq.ParquetWriter(
            partial, rows.schema, write_page_checksum=True, **parquet_encoding(rows.schema)
        ) as writer,
    ):
        for group in rows.groups(_ROW_GROUP):
            writer.write_table(group)


@contextmanager
def _appearing(path: Path, scratch: Path) -> Iterator[Path]:
    """A path outside the catalog, moved into it once written, so a killed worker leaves nothing there."""
    with written_atomically(scratch) as partial:
        yield partial
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch.replace(path)
