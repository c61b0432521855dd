"""The time and memory of the merge, the report and the maps, on tile tables of the real size and columns.

python benchmarks/merge.py WORK                 5 and 25 million rows; takes 10 GB of disk
python benchmarks/merge.py WORK --report-sky    the maps and report of a run with a small table for every tile
"""

import argparse
import shutil
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
from speed import measured

import flows
from crowdsource_core.catalog.provenance import with_provenance
from crowdsource_core.unwise import fit_tile, is_primary, tile_frame, tile_ids, tiles_in_cone, write_catalog
from crowdsource_core.unwise.grid.tiles import tiles_around
from crowdsource_core.validation import simulate_coadds
from flows.merge.graph import merge_tiles
from flows.services.cluster import connect
from flows.store.run_folder import RunFolder

ROWS_IN_A_TILE = 125_000  # the mean of the sky
CENTRE = 150.0, 30.0
POSITION_ERROR = 0.2  # pixels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("--millions", type=float, nargs="+", default=[5, 25], help="rows in the tile tables")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--report-sky", action="store_true")
    args = parser.parse_args()
    template = fit_tile(simulate_coadds("1497p015", size=512)[0]).table
    if args.report_sky:
        report_sky(make_run(args.work / "sky", tile_ids(), template, 300))
        return
    print("| rows | partitions | wall s | CPU s a million | worker MB | one tile again: s, rewritten |")
    for millions in args.millions:
        folder = make_run(args.work / "run", nearest_tiles(millions), template, ROWS_IN_A_TILE)
        measure_merge(folder, millions, args.workers)
        shutil.rmtree(folder.path)


def nearest_tiles(millions: float) -> list[str]:
    count, radius = round(millions * 1e6 / ROWS_IN_A_TILE), 0.1
    while len(tiles := tiles_in_cone(*CENTRE, radius)) < count:
        radius += 0.1
    return tiles[:count]


def make_run(path: Path, tiles: list[str], template: pa.Table, rows: int) -> RunFolder:
    folder = RunFolder(path)
    folder.extend_plan({"settings": {"coadds": "", "bands": ["w1", "w2"], "fit": {}}}, tiles)
    for tile in tiles:
        folder.table(tile).parent.mkdir(parents=True, exist_ok=True)
        write_catalog(make_table(tile, template, rows), folder.table(tile))
    return folder


def own_sources(tile: str, rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(list(tile.encode()))
    ra, dec = tile_frame(tile).to_sky(*rng.uniform(-0.5, 2047.5, (2, rows)))
    primary = is_primary(tile, ra, dec)
    return ra[primary], dec[primary]


def make_table(tile: str, template: pa.Table, rows: int) -> pa.Table:
    """Tiles share their sources where they overlap. The values differ enough not to compress away."""
    frame, rng = tile_frame(tile), np.random.default_rng([1, *tile.encode()])
    sky = np.concatenate([own_sources(each, rows) for each in (tile, *tiles_around(tile))], axis=1)
    place = np.array(frame.to_pixel(*sky)) + rng.normal(0, POSITION_ERROR, sky.shape)
    x, y = place[:, (np.abs(place - 1023.5) < 1024).all(0)]
    table = template.take(rng.integers(len(template), size=len(x)))
    ra, dec = frame.to_sky(x, y)
    columns = {"x": x, "y": y, "ra": ra, "dec": dec, "primary": is_primary(tile, ra, dec)}
    columns |= {"coadd_id": [tile] * len(x), "unwise_objid": [f"{tile}w1w2o{i:07d}" for i in range(len(x))]}
    for name in table.column_names:
        if table[name].type == pa.float32() and not name.startswith("fwhm"):
            columns[name] = table[name].to_numpy() * (1 + rng.random(len(x), np.float32) / 20)
    table = pa.table([columns.get(name, table[name]) for name in table.column_names], schema=table.schema)
    return with_provenance(table, {"frame": vars(frame)})


def make_stars(tile: str) -> pa.Table:
    x, y = tile_frame(tile).to_pixel(*own_sources(tile, 500))
    columns = {"x": x, "y": y}
    for band in ("w1", "w2"):
        flux, noise = np.geomspace(10, 1000, len(x)), np.random.default_rng(1).normal(0, 10, len(x))
        columns |= {f"flux_{band}": flux, f"found_{band}": flux + noise > 40}
    return pa.table(columns)


def measure_merge(folder: RunFolder, millions: float, workers: int) -> None:
    with connect(flows.Cluster(workers=workers, dashboard="127.0.0.1:0"), folder.logs) as client:
        processes = list(map(psutil.Process, client.run(lambda: psutil.Process().pid).values()))
        peak, finished = [0], threading.Event()

        def watch() -> None:
            while not finished.wait(0.05):
                peak[0] = max(peak[0], *(process.memory_info().rss for process in processes))

        def merge() -> tuple[float, float, set[int]]:
            started, before = time.monotonic(), sum(sum(each.cpu_times()[:2]) for each in processes)
            with folder.claim():
                merge_tiles(client, folder)
            cpu = sum(sum(each.cpu_times()[:2]) for each in processes) - before
            files = {file.stat().st_ino for file in folder.catalog.glob("objects/dataset/*/*/*")}
            return time.monotonic() - started, cpu, files

        threading.Thread(target=watch, daemon=True).start()
        seconds, cpu, files = merge()
        tiles = sorted(folder.tiles_with_tables())
        folder.table(tiles[len(tiles) // 2]).touch()
        again, _, later_files = merge()
        finished.set()
    print(
        f"| {millions:g} million | {len(files)} | {seconds:.1f} | {cpu / millions:.2f} | {peak[0] / 1e6:.0f}"
        f" | {again:.1f}, {len(later_files - files)} |"
    )
    print(flows.read_status(folder.path).rows)
    timed_report(folder)


def report_sky(folder: RunFolder) -> None:
    """For the report, one tile in a hundred has failed."""
    for tile in tile_ids():
        folder.stars(tile).parent.mkdir(parents=True, exist_ok=True)
        write_catalog(make_stars(tile), folder.stars(tile))
    started = time.monotonic()
    cost = measured(Path(sys.executable).with_name("crowdsource"), "maps", folder.path)
    print(f"maps: {time.monotonic() - started:.0f} s, {cost.megabytes:.0f} MB")
    for tile in tile_ids()[::100]:
        folder.table(tile).write_bytes(b"")
    timed_report(folder)


def timed_report(folder: RunFolder) -> None:
    started = time.monotonic()
    page = flows.write_report(folder.path)
    print(f"report: {page.stat().st_size / 1e6:.1f} MB in {time.monotonic() - started:.0f} s")


if __name__ == "__main__":
    main()
