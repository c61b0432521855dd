"""What HATS keeps beside the Parquet files. The driver writes it, which spares each worker hats' imports."""

import hashlib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from hats.catalog import CollectionProperties, PartitionInfo, TableProperties
from hats.io.file_io import write_fits_image
from hats.io.paths import get_point_map_file_pointer
from hats.io.skymap import write_skymap
from hats.pixel_math import HealpixPixel

from crowdsource_core import __version__
from flows.merge.collection import MARGIN, MARGIN_ARCSEC, OBJECTS, SPATIAL_INDEX, Contents
from flows.merge.index import ID, INDEX
from flows.merge.partitions import CELL_ORDER, INDEX_ORDER, Layout, Partition
from flows.store.run_folder import RunFolder


def write_sky_maps(build: Path, layout: Layout) -> None:
    # Dask leaves an array wherever it lay in its message, and cdshealpix refuses one that is misaligned.
    rows = np.require(layout.sky_map, requirements=["ALIGNED"])
    (build / OBJECTS).mkdir(parents=True, exist_ok=True)
    write_skymap(rows, build / OBJECTS)
    write_fits_image(rows, get_point_map_file_pointer(build / OBJECTS))


def write_properties(
    folder: RunFolder, build: Path, layout: Layout, contents: Contents, checksums: dict[str, int]
) -> None:
    rows = {table: sum(files.values()) for table, files in contents.items()}
    if rows[OBJECTS] != (counted := layout.sky_map.sum()):
        raise RuntimeError(f"the merge wrote {rows[OBJECTS]} rows, but counted {counted} in the tiles")
    name = _name_of(folder, checksums)
    describe_catalog(
        build / OBJECTS,
        [each for each in layout.partitions if each.name in contents[OBJECTS]],
        catalog_name=name,
        catalog_type="object",
        total_rows=rows[OBJECTS],
        skymap_order=CELL_ORDER,
    )
    describe_catalog(
        build / MARGIN,
        [each for each in layout.partitions if each.name in contents[MARGIN]],
        catalog_name=f"{name}_10arcs",
        catalog_type="margin",
        total_rows=rows[MARGIN],
        primary_catalog=OBJECTS,
        margin_threshold=MARGIN_ARCSEC,
    )
    index = {
        "catalog_name": f"{name}_by_id",
        "catalog_type": "index",
        "total_rows": rows[INDEX],
        "primary_catalog": OBJECTS,
        "indexing_column": ID,
    }
    TableProperties.model_validate(index).to_properties_file(build / INDEX)
    collection = {
        "name": name,
        "hats_primary_table_url": OBJECTS,
        "all_margins": [MARGIN],
        "default_margin": MARGIN,
        "all_indexes": {ID: INDEX},
        "default_index": ID,
    }
    CollectionProperties.model_validate(collection).to_properties_file(build)


def _name_of(folder: RunFolder, checksums: dict[str, int]) -> str:
    """The catalog's name, such as unwise_2026_3fa9c1, which changes with its rows.

    LSDB ends the columns of a cross-match with it.
    """
    plan = folder.plan()
    digest = hashlib.sha256(
        json.dumps([plan.get("created"), plan["settings"], sorted(checksums.items())]).encode()
    ).hexdigest()
    words = re.findall("[a-z0-9]+", folder.path.name.lower().removeprefix("unwise")[:30])
    return "_".join(["unwise", *words, digest[:6]])


def describe_catalog(path: Path, present: Sequence[Partition], **properties: Any) -> None:
    info = PartitionInfo.from_healpix([HealpixPixel(each.order, each.pixel) for each in present])
    info.write_to_file(catalog_path=path)
    properties |= TableProperties.new_provenance_dict(path, builder=f"crowdsource-survey v{__version__}")
    properties |= {
        "ra_column": "ra",
        "dec_column": "dec",
        "healpix_column": SPATIAL_INDEX.name,
        "healpix_order": INDEX_ORDER,
        "hats_order": max((each.order for each in present), default=0),
        "moc_sky_fraction": info.calculate_fractional_coverage(),
    }
    TableProperties.model_validate(properties).to_properties_file(path)
