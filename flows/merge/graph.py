"""The merge as Dask tasks.

Tiles are compact on the sky, so each partition reads the few that overlap it and nothing is shuffled.
"""

import logging
import time
from secrets import token_hex
from typing import Any

from distributed import Client, Future, KilledWorker

from flows.errors import RunStopped
from flows.files import write_json
from flows.merge import inputs
from flows.merge.collection import reuse_partition, write_metadata, write_partition
from flows.merge.partitions import count_rows, plan_partitions, take_census
from flows.run_folder import RunFolder

log = logging.getLogger(__name__)

MAX_PARTITION_ROWS = 1_000_000


def merge_tiles(client: Client, folder: RunFolder, *, reuse: bool = True) -> None:
    """Replace the catalog of a claimed folder, rewriting only partitions whose tiles changed if `reuse`."""
    started = time.monotonic()
    versions = inputs.table_versions(folder)
    tiles = [tile for tile, version in versions.items() if version]
    if not tiles:
        log.warning("No tile is done, so there is no catalog")
        return
    token = token_hex(4)
    build = folder.staging / f"catalog-{token}"
    build.mkdir()

    def submit(name: str, function: Any, *args: Any) -> Future:
        return client.submit(function, *args, key=f"merge-{name}-{token}", retries=2)

    step = min(64, len(tiles) // 8 + 1)
    try:
        census = [
            submit(f"census-{tiles[start]}", take_census, folder.path, tiles[start : start + step])
            for start in range(0, len(tiles), step)
        ]
        rows = submit("count", count_rows, census)
        partitions = submit("plan", plan_partitions, census, MAX_PARTITION_ROWS).result()

        previous = inputs.read_record(folder.catalog)["partitions"] if reuse else {}
        signatures = {each.name: inputs.signature(each.tiles, versions) for each in partitions}
        writing = []
        for partition in sorted(partitions, key=lambda each: -len(each.tiles)):
            if previous.get(partition.name) == signatures[partition.name]:
                reuse_partition(folder.catalog, build, partition)
            else:
                writing.append(
                    submit(f"partition-{partition.name}", write_partition, folder.path, build, partition)
                )
        client.gather(writing)
        submit(
            "metadata", write_metadata, folder.path, build, tiles[0], partitions, rows, MAX_PARTITION_ROWS
        ).result()
    except KilledWorker as error:
        raise RunStopped(f"{error.task} killed its workers: give them more memory, then merge") from error

    missing = [tile for tile, version in versions.items() if not version]
    write_json(build / "tiles.json", {"missing": missing, "merged": tiles})
    inputs.write_record(build, versions, signatures)
    if folder.catalog.exists():
        folder.catalog.rename(folder.staging / f"replaced-{token}")
    build.rename(folder.catalog)
    log.info("Merged %s tiles in %.1f s", f"{len(tiles):,}", time.monotonic() - started)
