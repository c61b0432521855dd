"""The merge as Dask tasks.

Tiles are compact on the sky, so each partition reads the few that overlap it and nothing is shuffled.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from secrets import token_hex
from typing import Any

from distributed import Client, Future, KilledWorker

from crowdsource_core.unwise.grid.tiles import tiles_around
from flows.config.settings import Cluster
from flows.errors import RunStopped
from flows.merge import inputs
from flows.merge.collection import files_of, keep_users_files, reuse_partition, write_footers, write_partition
from flows.merge.index import INDEX
from flows.merge.lineage import write_lineage
from flows.merge.metadata import write_properties, write_sky_maps
from flows.merge.partitions import plan_partitions
from flows.merge.seams import reconcile, take_census
from flows.store.files import replace_folder, write_json
from flows.store.run_folder import RunFolder, discard
from flows.store.tile_tables import COLUMN_TYPES
from flows.tiles.watchdog import Watchdog

log = logging.getLogger(__name__)

MAX_PARTITION_ROWS = 1_000_000
_LARGEST_BATCH = 64  # tiles in a task
_FETCH_SECONDS = 600


def merge_tiles(
    client: Client, folder: RunFolder, watchdog: Watchdog | None = None, *, reuse: bool = True
) -> None:
    """Replace the catalog of a claimed folder, rewriting only partitions whose tiles changed if `reuse`."""
    started = time.monotonic()
    inputs.check_tables(folder)
    versions = inputs.table_versions(folder)
    tiles = [tile for tile, version in versions.items() if version]
    if not tiles:
        log.warning("No tile is done, so there is no catalog")
        return
    token, wait = token_hex(4), (watchdog or Watchdog(client, Cluster())).wait
    build = folder.staging / f"catalog-{token}"
    build.mkdir()
    last = folder.catalog
    if not last.exists() and "previous" in folder.plan():
        last = RunFolder(folder.plan()["previous"]).catalog
    record = inputs.read_record(last)
    previous = record["partitions"] if reuse and record["files"] else {}

    def fetch(future: Future) -> Any:
        wait([future])
        return future.result(timeout=_FETCH_SECONDS)

    with _submitter(client, token) as submit:
        layout = fetch(_plan(submit, wait, folder, tiles, seams := folder.staging / f"seams-{token}"))
        partitions = layout.partitions
        # A partition that an earlier release wrote with other columns, or no index, must be made anew.
        signatures = {
            each.name: inputs.signature(each.tiles, versions, each.overruled, COLUMN_TYPES, INDEX)
            for each in partitions
        }
        kept = {
            each.name: {name: record["files"][name] for name in files_of(each) if name in record["files"]}
            for each in partitions
            if previous.get(each.name) == signatures[each.name]
        }
        linking = {name: submit(f"link-{name}", reuse_partition, last, build, kept[name]) for name in kept}
        wait(list(linking.values()))
        kept = {name: kept[name] for name, future in linking.items() if future.result(_FETCH_SECONDS)}
        writing = [
            submit(f"partition-{each.name}", write_partition, folder.path, build, each)
            for each in sorted(partitions, key=lambda each: -len(each.tiles))
            if each.name not in kept
        ]
        traced = sorted(
            {each for tile in layout.with_history for each in (tile, *tiles_around(tile))} & set(tiles)
        )
        bands = folder.plan()["settings"]["bands"]
        tracing = [
            submit(f"lineage-{batch[0]}", write_lineage, folder.path, seams, build, batch, bands)
            for batch in _batches(traced)
        ]
        write_sky_maps(build, layout)
        wait([*writing, *tracing])
        for future in tracing:
            future.result(_FETCH_SECONDS)
        written = (future.result(_FETCH_SECONDS) for future in writing)
        checksums = {name: each[name] for each in (*kept.values(), *written) for name in each}
        pixels = [replace(each, tiles=(), overruled={}) for each in partitions]  # the rest is large
        contents = fetch(submit("footers", write_footers, folder.path, tiles[0], build, pixels))
    write_properties(folder, build, layout, contents, checksums)

    missing = [tile for tile, version in versions.items() if not version]
    write_json(build / "tiles.json", {"missing": missing, "merged": tiles})
    inputs.write_provenance(build, folder, layout.counts)
    inputs.write_record(build, versions, signatures, checksums)
    keep_users_files(folder.catalog, build)
    replace_folder(build, folder.catalog)
    discard(build)  # the last catalog, whose links to the kept partitions count as a change when they go
    inputs.record_as_sound(folder)
    seconds = time.monotonic() - started
    log.info(
        "Merged the catalog in %.1f s, writing %d of %d partitions", seconds, len(writing), len(partitions)
    )


def _plan(
    submit: Callable[..., Future],
    wait: Callable[[list[Future]], None],
    folder: RunFolder,
    tiles: list[str],
    scratch: Path,
) -> Future:
    """Submit the planning of the catalog, which resolves to its `Layout`."""
    scratch.mkdir()
    batches = _batches(tiles)
    census = [submit(f"census-{batch[0]}", take_census, folder.path, scratch, batch) for batch in batches]
    wait(census)  # every tile must have left its seam
    rulings = [submit(f"seams-{batch[0]}", reconcile, scratch, batch) for batch in batches]
    wait(rulings)
    return submit("plan", plan_partitions, census, rulings, MAX_PARTITION_ROWS)


def _batches(tiles: list[str]) -> list[list[str]]:
    step = min(_LARGEST_BATCH, len(tiles) // 8 + 1)
    return [tiles[start : start + step] for start in range(0, len(tiles), step)]


@contextmanager
def _submitter(client: Client, token: str) -> Iterator[Callable[..., Future]]:
    """Submits named tasks, none of which outlives the block."""
    futures = []

    def submit(name: str, function: Callable[..., Any], *args: Any) -> Future:
        futures.append(client.submit(function, *args, key=f"merge-{name}-{token}", retries=2))
        return futures[-1]

    try:
        yield submit
    except KilledWorker as error:
        raise RunStopped(f"{error.task} killed its workers: give them more memory, then merge") from error
    except TimeoutError as error:
        raise RunStopped("the merge lost touch with its workers; merge again") from error
    finally:
        for future in futures:
            future.release()
