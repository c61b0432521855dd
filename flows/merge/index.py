"""The index by which LSDB finds a row from its id: a file for each partition."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from flows.merge.partitions import Partition

INDEX, ID = "objects_by_id", "unwise_objid"
SCHEMA = pa.schema({ID: pa.string(), "Norder": pa.uint8(), "Npix": pa.uint64()})


def index_file(index: Path, partition: Partition) -> Path:
    return index / f"dataset/index/part.{partition.name}.parquet"


def write_index(ids_by_tile: list[pa.ChunkedArray], partition: Partition, path: Path) -> None:
    """Write a partition's ids, with a row group for each tile, so that a search reads only one or two."""
    options = {"use_dictionary": ["Norder", "Npix"], "column_encoding": {ID: "DELTA_BYTE_ARRAY"}}
    with pq.ParquetWriter(path, SCHEMA, compression="zstd", write_page_checksum=True, **options) as writer:
        for ids in filter(len, ids_by_tile):
            order = pa.array(np.full(len(ids), partition.order, np.uint8))
            pixel = pa.array(np.full(len(ids), partition.pixel, np.uint64))
            writer.write_table(pa.table([ids, order, pixel], schema=SCHEMA))
