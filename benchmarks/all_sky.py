"""What a run of all 18,240 tiles as tiny cutouts costs, and then its update, randoms, maps and comparison.

python benchmarks/all_sky.py WORK                             the whole sky, one task a tile
python benchmarks/all_sky.py WORK --tiles 1500 --full-graph   the 19 tasks of a full tile
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import psutil
from distributed import Client, Security
from speed import measured

from crowdsource_core.unwise.coadds.reading import write_coadds
from crowdsource_core.unwise.grid.tiles import tile_frame, tile_ids
from crowdsource_core.validation.simulation.tiles import simulate_coadds
from flows.store.files import link_or_copy
from flows.store.run_folder import RunFolder

DEPLOY = Path(__file__).parents[1] / "deploy"
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
CUTOUT_PIXELS = 12
SAMPLE_SECONDS = 5


@dataclass(frozen=True)
class Sample:
    tiles_done: int
    cpu_seconds: float
    megabytes: float


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path, help="a new folder; the whole sky takes 2 GB and 200,000 files")
    parser.add_argument("--tiles", type=int, default=len(tile_ids()), help="how many, spread over the sky")
    parser.add_argument("--full-graph", action="store_true", help="see full_graph.py")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()

    args.work.mkdir(parents=True)
    tiles = tile_ids()[:: max(1, len(tile_ids()) // args.tiles)][: args.tiles]
    config = prepare(args.work, tiles)
    folder = RunFolder(args.work / "run")
    ENVIRONMENT["TLS_DIR"] = str(args.work.absolute() / "tls")
    with dask_cluster(args.work, args.workers, args.full_graph) as (address, scheduler, pool):
        started, before = time.monotonic(), cpu_seconds(scheduler, pool)
        command = ["crowdsource", "run", "--config", config, "--scheduler", address]
        driver = psutil.Popen(command, env=ENVIRONMENT)
        samples = watch(folder, driver=driver, scheduler=scheduler)
        if driver.returncode:
            sys.exit("The run failed.")
        print(f"\n{len(tiles):,} tiles in {time.monotonic() - started:,.0f} s")
        first = cpu_seconds(scheduler, pool) - before
        subprocess.run(command, env=ENVIRONMENT, check=True, capture_output=True)
        again = cpu_seconds(scheduler, pool) - before - first
        print(f"CPU s: {first:,.0f}, and {again:.1f} for an update with nothing changed", flush=True)
        compare(folder, tiles, address, pool)
    for name, history in samples.items():
        report(name, history, len(tiles))

    started = time.monotonic()
    subprocess.run(["crowdsource", "status", folder.path], env=ENVIRONMENT, check=True, capture_output=True)
    print(f"status: {time.monotonic() - started:.2f} s")
    for words in (["randoms", "--out", args.work / "randoms"], ["maps", "--nside", "2048"]):
        cost = measured(Path(sys.executable).with_name("crowdsource"), *words, folder.path)
        print(f"{words[0]}: {cost.seconds:.0f} CPU s, {cost.megabytes:.0f} MB", flush=True)


def cpu_seconds(*standing: psutil.Process) -> float:
    """The CPU time of the cluster, and of the commands that have ended, with their Prefect servers."""
    processes = [each for parent in standing for each in (parent, *parent.children(recursive=True))]
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) + sum(
        sum(p.cpu_times()[:4]) for p in processes
    )


def compare(folder: RunFolder, tiles: list[str], address: str, pool: psutil.Process) -> None:
    """Compare the run with one in which every tile has changed, since it has another's table."""
    other = RunFolder(folder.path.with_name("other"))
    for tile, lender in zip(tiles, [*tiles[1:], tiles[0]], strict=True):
        link_or_copy(folder.table(lender), other.table(tile))
    shutil.copy(folder.path / "run.json", other.path)
    command = ["crowdsource", "compare", other.path, folder.path, "--scheduler", address]
    driver, memory = psutil.Popen([*command, "--out", other.path / "compare.html"], env=ENVIRONMENT), []
    while driver.poll() is None:
        worker = max(each.memory_info().rss for each in pool.children(recursive=True))
        memory.append(f"{driver.memory_info().rss / 1e6:.0f}/{worker / 1e6:.0f}")
        time.sleep(SAMPLE_SECONDS)
    print(
        "compare, MB of the driver and of a worker as it goes:", *memory[:: len(memory) // 10 + 1], memory[-1]
    )


def prepare(work: Path, tiles: list[str]) -> Path:
    """Put one simulated cutout in the middle of every tile, and return the survey's settings file."""
    coadds, _ = simulate_coadds(tiles[0], size=CUTOUT_PIXELS)
    for tile in tiles:
        centre = tile_frame(tile)
        frame = replace(coadds.frame, tile=tile, ra=centre.ra, dec=centre.dec)
        write_coadds(work / "coadds", replace(coadds, frame=frame))
    (work / "tiles.txt").write_text("\n".join(tiles))
    config = work / "survey.toml"
    fit = "min_passes = 1\nmax_passes = 1\n"  # it is not the fit that is measured
    config.write_text(f'coadds = "coadds"\ntiles = "tiles.txt"\nout = "run"\n[fit]\n{fit}')
    return config


@contextmanager
def dask_cluster(
    work: Path, workers: int, full_graph: bool
) -> Iterator[tuple[str, psutil.Popen, psutil.Popen]]:
    """A scheduler in a process of its own, so that it can be measured apart from the driver."""
    contact = work / "scheduler.json"
    with (work / "dask.log").open("w") as log:

        def start(script: str, *options: object) -> psutil.Popen:
            command = [DEPLOY / script, "--scheduler-file", contact, *map(str, options)]
            return psutil.Popen(command, env=ENVIRONMENT, stdout=log, stderr=log)

        scheduler = start("dask-scheduler.sh", "--port", 0, "--dashboard-address", "127.0.0.1:0")
        preload = ["--preload", Path(__file__).with_name("full_graph.py")] if full_graph else []
        while scheduler.poll() is None and not contact.exists():  # by then it has made the keys
            time.sleep(0.1)
        keys = {name: str(work / f"tls/{name}.pem") for name in ("ca", "cert", "key")}
        security = Security(tls_ca_file=keys["ca"], tls_client_cert=keys["cert"], tls_client_key=keys["key"])
        pool = start("dask-worker.sh", "--nworkers", workers, "--host", "127.0.0.1", *preload)
        try:
            with Client(scheduler_file=str(contact), timeout=120, security=security) as client:
                client.wait_for_workers(workers, timeout=300)
                address = client.scheduler.address
            yield address, scheduler, pool
        finally:
            for process in (pool, scheduler):
                process.terminate()
                process.wait()


def watch(folder: RunFolder, **processes: psutil.Popen) -> dict[str, list[Sample]]:
    samples: dict[str, list[Sample]] = {name: [] for name in processes}
    while processes["driver"].poll() is None:
        done = len(folder.tiles_with_tables())
        for name, process in processes.items():
            cpu = process.cpu_times()
            samples[name].append(Sample(done, cpu.user + cpu.system, process.memory_info().rss / 1e6))
        time.sleep(SAMPLE_SECONDS)
    return samples


def report(name: str, history: list[Sample], tiles: int) -> None:
    first, last = next(sample for sample in history if sample.tiles_done), history[-1]
    per_tile = (last.cpu_seconds - first.cpu_seconds) / max(1, tiles - first.tiles_done)
    print(f"{name}: {first.cpu_seconds:.1f} CPU s to start, then {1000 * per_tile:.1f} ms a tile")
    shares = (0.1, 0.25, 0.5, 0.75, 1)
    memory = [next((s for s in history if s.tiles_done >= share * tiles), last).megabytes for share in shares]
    steps = ", ".join(
        f"{megabytes:.0f} at {share:.0%}" for share, megabytes in zip(shares, memory, strict=True)
    )
    print(f"  memory in MB: {steps}; peak {max(sample.megabytes for sample in history):.0f}")


if __name__ == "__main__":
    main()
