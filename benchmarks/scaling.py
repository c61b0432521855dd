"""What Dask, Zarr and the merge add: `crowdsource run` against the same full tiles fitted one by one.

python benchmarks/scaling.py WORK        on a quiet machine; it keeps the simulated tiles for next time
"""

import argparse
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from operator import sub
from pathlib import Path
from typing import NamedTuple

import psutil
from slow_server import slow_server

from crowdsource_core.unwise.grid.tiles import tiles_in_cone
from crowdsource_core.validation.simulation.tiles import simulate_tiles

CROWDSOURCE = Path(sys.executable).with_name("crowdsource")
# Lines of the run's log. Start-up ends when the workers are up and the dashboard is announced.
MILESTONES = {"ready": "Dask dashboard", "fitted": "[####################]", "merged": "Merged "}


class Cost(NamedTuple):
    wall: float
    cpu: float
    stolen: float
    """Of the cores' time, by the host of a virtual machine."""

    def since(self, earlier: "Cost") -> "Cost":
        return Cost(*map(sub, self, earlier))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path, help="a folder with 2 GB free")
    parser.add_argument("--tiles", type=int, default=16, choices=range(1, 17), metavar="N")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--rounds",
        type=int,
        default=5,
        choices=range(1, 100),
        metavar="N",
        help="each takes three to six minutes, and its ratio may be off by 0.05",
    )
    args = parser.parse_args()

    tiles = tiles_in_cone(150.5, 2.27, 3.2)[: args.tiles]
    coadds, run = args.work / "coadds", args.work / "run"
    if missing := [tile for tile in tiles if not (coadds / tile[:3] / tile).exists()]:
        simulate_tiles(args.work, missing, realistic=True)

    one_thread = "--coadds", coadds, "--threads", 1
    commands = [["tile", tile, *one_thread, "--out", args.work / f"{tile}.parquet"] for tile in tiles]
    cost_of(commands[0])  # compiles the fit, if need be

    def run_on(base: object) -> dict[str, Cost]:
        shutil.rmtree(run, ignore_errors=True)
        return milestones(
            "--coadds", base, "--tiles", ",".join(tiles), "--out", run, "--workers", args.workers
        )

    rounds = []
    for number in range(1, args.rounds + 1):
        # Half before and half after, so that a drift in the machine's speed cancels.
        alone, abreast = cost_of(*commands[::2]), cost_of(*commands[::2], at_once=args.workers)
        at = run_on(coadds)
        abreast = total([abreast, cost_of(*commands[1::2], at_once=args.workers)])
        alone = total([alone, cost_of(*commands[1::2])])
        # Side by side they share nothing but the machine, whose cores may slow each other.
        rounds.append({"`tile`, one by one": alone, "`tile`, side by side": abreast} | stages(at))
        show(f"round {number}", rounds[-1], args.workers)
    mean = {
        name: Cost(*(part / len(rounds) for part in total(each[name] for each in rounds)))
        for name in rounds[0]
    }
    show("mean", mean, args.workers)
    print(f"`--help` {cost_of(['--help']).wall:.2f} s, `status` {cost_of(['status', run]).wall:.2f} s")

    fitting = mean["`run`: tiles"].wall
    size = sum(file.stat().st_size for tile in tiles for file in (coadds / tile[:3] / tile).iterdir())
    with slow_server(coadds, size / fitting) as url:
        both = stages(run_on(url))["`run`: tiles"]
    # By this run's own CPU time, since the machine's speed may have drifted.
    larger = max(fitting, both.cpu / args.workers)
    print(
        f"with {size / 1e6:.0f} MB to download in {fitting:.1f} s and {both.cpu / args.workers:.1f} CPU s"
        f" a worker: {both.wall:.1f} s, {both.wall / larger:.2f} times the larger"
    )


def stages(at: dict[str, Cost]) -> dict[str, Cost]:
    return {
        "`run`: tiles": at["fitted"].since(at["ready"]),
        "`run`: with the merge": at["merged"].since(at["ready"]),
        "`run`: start-up": at["ready"],
        "`run`: shutdown": at["exited"].since(at["merged"]),
    }


def total(costs: Iterable[Cost]) -> Cost:
    return Cost(*map(sum, zip(*costs, strict=True)))


def show(title: str, costs: dict[str, Cost], workers: int) -> None:
    """The ratios are to the first cost, as if the workers had shared it out."""
    print(f"{title:22}  wall s  ratio    CPU s  ratio  stolen s")
    alone = next(iter(costs.values()))
    for name, cost in costs.items():
        wall_ratio = 1 if cost is alone else cost.wall / (alone.wall / workers)
        print(
            f"{name:22} {cost.wall:7.1f} {wall_ratio:6.2f} {cost.cpu:8.1f} {cost.cpu / alone.cpu:6.2f}"
            f" {cost.stolen:9.1f}",
            flush=True,
        )


def now() -> Cost:
    """The clock, and the CPU time of every process that this one has started, living or not."""
    cpu = sum(psutil.Process().cpu_times()[2:4])
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            cpu += sum(child.cpu_times()[:4])
    return Cost(time.monotonic(), cpu, getattr(psutil.cpu_times(), "steal", 0))


def cost_of(*commands: list[object], at_once: int = 1) -> Cost:
    started = now()
    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    with ThreadPoolExecutor(at_once) as threads:
        list(threads.map(run, ([CROWDSOURCE, *map(str, arguments)] for arguments in commands)))
    return now().since(started)


def milestones(*options: object) -> dict[str, Cost]:
    """What a run had cost when it passed each milestone."""
    started, costs, lines = now(), {}, []
    command = [str(word) for word in (CROWDSOURCE, "run", *options)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as run:
        for line in run.stderr or ():
            lines.append(line)
            costs |= {
                name: now().since(started) for name, text in MILESTONES.items() if line.startswith(text)
            }
    if run.returncode:
        sys.exit("".join(lines))
    return costs | {"exited": now().since(started)}


if __name__ == "__main__":
    main()
