"""CPU time and peak memory beside the published crowdsource, photutils and SEP, and the time of each step.

python benchmarks/speed.py WORK      `make benchmark` runs it
"""

import argparse
import cProfile
import os
import pstats
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pausing import children_paused

from flows.services.threads import ONE_THREAD

HERE = Path(__file__).parent
PEERS = ["crowdsourcephoto==0.5.9", "photutils==3.0.0", "sep"]
TILES = {"sparse": "1497p015", "plane": "3142p439", "bulge": "2602m273"}
REPEATS = 3  # a shared host can slow any one run by a third
TURN_SECONDS = 15
ROUNDS = {"sparse": 12, "plane": 3}  # of runs on one core and on two; a single round's ratio scatters by 10%
STEPS = {
    "read": ["read_coadds", "prepare_tile"],
    "calibrate": ["calibrate"],
    "sky": ["estimate_sky"],
    "detect": ["detect_sources"],
    "linear fit": ["fit_linear"],
    "prune": ["prune_sources"],
    "whitening": ["find_nebulosity", "whiten", "reweight"],
    "shapes": ["select_shapes", "reshaped"],
    "PSF": ["refine_psf"],
    "statistics": ["measure", "total_errors"],
    "catalog": ["build_catalog", "write_catalog"],
}


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path, help="a folder for the simulated tiles and the peers")
    parts = {each.__name__: each for each in (compare, whole_tiles, two_cores, steps)}
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    os.environ.update(ONE_THREAD)
    for name in args.only:
        parts[name](args.work)


def compare(work: Path) -> None:
    if not (work / "peers").exists():
        install = "-m", "pip", "install", "--quiet", "--no-deps", "--target", work / "peers", *PEERS
        subprocess.run([sys.executable, *map(str, install)], check=True)
    print(f"{'':34} peer CPU s     MB W1 rows  our CPU s     MB    rows  ratio")
    for peer, field, size in (
        ("sep", "sparse", 1024),
        ("photutils", "sparse", 256),
        ("crowdsource", "sparse", 1024),
    ):
        fit_ours = partial(fit_alone, "ours", work, field, size, "w1,w2")
        runs = [in_turn(partial(fit_alone, peer, work, field, size, band), fit_ours) for band in ("w1", "w2")]
        theirs, fits = [cost for cost, _ in runs], [cost for _, costs in runs for cost in costs]
        ours = fits[0]._replace(seconds=statistics.mean(cost.seconds for cost in fits))
        seconds, megabytes = sum(cost.seconds for cost in theirs), max(cost.megabytes for cost in theirs)
        print(
            f"{f'{peer}, {field} {size}²':34} {seconds:10.1f} {megabytes:6.0f} {theirs[0].output:>7}"
            f" {ours.seconds:10.2f} {ours.megabytes:6.0f} {ours.output:>7} {seconds / ours.seconds:6.1f}",
            flush=True,
        )


def in_turn(slow: Callable[[], Cost], quick: Callable[[], Cost]) -> tuple[Cost, list[Cost]]:
    """The slow one is paused for each run of the quick one, so that the machine's drift cancels."""
    costs = [quick()]
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(slow)
        while wait([running], TURN_SECONDS).not_done:
            with children_paused():
                costs.append(quick())
    return running.result(), costs


def whole_tiles(work: Path) -> None:
    print(f"\n{'`crowdsource tile`':18} {'CPU s':>7} {'MB':>6} {'rows':>8} {'file MB':>8}")
    for field in TILES:
        cost = whole_process(work, field)
        stored = (work / "catalog.parquet").stat().st_size / 1e6
        print(
            f"{field:18} {cost.seconds:7.1f} {cost.megabytes:6.0f} {cost.output:>8} {stored:8.1f}", flush=True
        )


def two_cores(work: Path) -> None:
    """Two separate runs at once share nothing, so their gain is all that the machine's second core offers.

    Each is run twice. A virtual machine may be slow to give a run more memory than the last one had.
    """
    print(f"\n{'wall s':18} {'1 core':>7} {'2 cores':>7} {'ratio':>6} {'two runs at once':>17}")
    for field, rounds in ROUNDS.items():
        alone, shared = (tile_command(work, field, 2048, threads) for threads in (1, 2))
        turns = [alone], [alone], [shared], [shared], [alone, alone], [alone, alone]
        times = [[wall_time(*commands) for commands in turns] for _ in range(rounds)]
        medians = [statistics.median(each) for each in zip(*times, strict=True)]
        for name, (one, two, both) in ((f"{field}, first", medians[::2]), (f"{field}, again", medians[1::2])):
            print(f"{name:18} {one:7.2f} {two:7.2f} {one / two:6.2f} {2 * one / both:17.2f}", flush=True)


def steps(work: Path) -> None:
    """A step includes drawing the model whenever it is the first to need the residual."""
    from crowdsource_core.unwise import fit_tile, read_coadds, write_catalog

    def run(field: str, size: int) -> None:
        table = fit_tile(read_coadds(coadds(work, field, size), TILES[field])).table
        write_catalog(table, work / "catalog.parquet")

    run("plane", 512)  # loads the kernels
    shares = {}
    for field, size in (("sparse", 2048), ("plane", 512), ("bulge", 512)):
        coadds(work, field, size)
        with cProfile.Profile() as profile:
            run(field, size)
        functions = pstats.Stats(profile).get_stats_profile().func_profiles
        shares[field] = [
            sum(functions[name].cumtime for name in names) / functions["run"].cumtime
            for names in STEPS.values()
        ]
    print(f"\n{'share of the time':18}", *(f"{field:>7}" for field in shares))
    for step, *row in zip(STEPS, *shares.values(), strict=True):
        print(f"{step:18}", *(f"{share:7.0%}" for share in row))


def coadds(work: Path, field: str, size: int) -> Path:
    from crowdsource_core.validation import simulate_tiles

    folder = work / f"{field}{size}"
    if not (folder / "truth.parquet").exists():
        simulate_tiles(folder, [TILES[field]], field, size, realistic=True)
    return folder / "coadds"


def whole_process(work: Path, field: str) -> Cost:
    """The median run of `crowdsource tile` on a full tile, with one thread, once its kernels are compiled."""
    measured(*tile_command(work, field, 512, 1))
    cost = median_of(partial(measured, *tile_command(work, field, 2048, 1)))
    return cost._replace(output=cost.output.split(" sources")[0].split()[-1].replace(",", ""))


def wall_time(*commands: list[str]) -> float:
    """Of commands that start together."""
    started = time.monotonic()
    with ThreadPoolExecutor(len(commands)) as threads:
        list(threads.map(subprocess.check_output, commands))
    return time.monotonic() - started


def tile_command(work: Path, field: str, size: int, threads: int) -> list[str]:
    options = "--threads", threads, "--coadds", coadds(work, field, size), "--out", work / "catalog.parquet"
    return list(map(str, [Path(sys.executable).with_name("crowdsource"), "tile", TILES[field], *options]))


def fit_alone(fitter: str, work: Path, field: str, size: int, bands: str) -> Cost:
    arguments = fitter, coadds(work, field, size), TILES[field], bands, work / "peers"
    cost = measured(sys.executable, HERE / "fit_once.py", *arguments)
    seconds, rows = cost.output.splitlines()[-1].split()
    return Cost(float(seconds), cost.megabytes, rows)


def median_of(run: Callable[[], Cost]) -> Cost:
    return sorted(run() for _ in range(REPEATS))[REPEATS // 2]


def measured(*command: object) -> Cost:
    """Through a fresh interpreter, since a child inherits the peak memory of its parent."""
    report = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "use = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(use.ru_utime + use.ru_stime, use.ru_maxrss)"
    )
    text = subprocess.check_output([sys.executable, "-c", report, *map(str, command)], text=True)
    output, _, usage = text.strip().rpartition("\n")
    seconds, peak = map(float, usage.split())
    return Cost(seconds, peak / (1e6 if sys.platform == "darwin" else 1e3), output)


if __name__ == "__main__":
    main()
