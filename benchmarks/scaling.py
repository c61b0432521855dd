"""What Dask, Zarr and the merge add: `crowdsource run` against the same full tiles fitted one by one.

python benchmarks/scaling.py WORK        on a quiet machine; it keeps the simulated tiles for next time
"""

import argparse
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from operator import sub
from pathlib import Path
from typing import NamedTuple

import psutil
from pausing import children_paused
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
        help="each takes three to nine minutes",
    )
    args = parser.parse_args()

    tiles = tiles_in_cone(150.5, 2.27, 3.2)[: args.tiles]
    coadds, run = args.work / "coadds", args.work / "run"
    if missing := [tile for tile in tiles if not (coadds / tile[:3] / tile).exists()]:
        simulate_tiles(args.work, missing, realistic=True)

    one_thread = "--coadds", coadds, "--threads", 1
    commands = [["tile", tile, *one_thread, "--out", args.work / f"{tile}.parquet"] for tile in tiles]
    cost_of(commands[0])  # compiles the fit, if need be
    groups = [commands[start : start + args.workers] for start in range(0, len(commands), args.workers)]
    turn = cost_of(commands[0]).wall

    def run_on(base: object, interludes: Sequence[Callable[[], None]] = ()) -> dict[str, Cost]:
        shutil.rmtree(run, ignore_errors=True)
        options = "--coadds", base, "--tiles", ",".join(tiles), "--out", run, "--workers", args.workers
        return milestones(options, interludes, turn / 2)

    def one_round() -> dict[str, Cost]:
        # Side by side they share nothing but the machine, whose cores may slow each other.
        costs: dict[int, list[Cost]] = {1: [], args.workers: []}

        def fit(group: list[list[object]], at_once: int) -> None:
            costs[at_once].append(cost_of(*group, at_once=at_once))

        at = run_on(coadds, [partial(fit, group, at_once) for group in groups for at_once in costs])
        alone, abreast = total(costs[1]), total(costs[args.workers])
        return {"`tile`, one by one": alone, "`tile`, side by side": abreast} | stages(at)

    rounds = []
    for number in range(1, args.rounds + 1):
        rounds.append(one_round())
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


def milestones(
    options: Sequence[object], interludes: Sequence[Callable[[], None]], seconds: float
) -> dict[str, Cost]:
    """What a run had cost when it passed each milestone.

    Once it is ready it is paused every so many `seconds` for one of the `interludes`.
    """
    left_out, costs, lines, clock = [now()], {}, [], threading.Lock()

    def spent() -> Cost:
        with clock:
            return now().since(total(left_out))

    def take_turns() -> None:
        for interlude in interludes:
            time.sleep(seconds)
            with clock, children_paused():
                started = now()
                interlude()
                left_out.append(now().since(started))

    command = [str(word) for word in (CROWDSOURCE, "run", *options)]
    with (
        ThreadPoolExecutor(1) as thread,
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as run,
    ):
        for line in run.stderr or ():
            lines.append(line)
            costs |= {name: spent() for name, text in MILESTONES.items() if line.startswith(text)}
            if line.startswith(MILESTONES["ready"]):
                turns = thread.submit(take_turns)
        if run.wait():
            sys.exit("".join(lines))
        costs["exited"] = spent()
    turns.result()
    return costs


if __name__ == "__main__":
    main()
