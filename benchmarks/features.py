"""The CPU time of each feature on a small input and on one ten times as large, as a command and in Python.

python benchmarks/features.py WORK [--seed N]

A command's time includes its start, its imports and its servers. That in Python is of a second call in one
process. It leaves out the calls that start a cluster, whose work is done in other processes.
"""

import argparse
import os
import shutil
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from flows.services.threads import ONE_THREAD

os.environ.update(ONE_THREAD)  # before NumPy is imported

import numpy as np
from astropy.io import fits
from speed import measured

import flows
from crowdsource_core import classic, imaging, unwise, validation

TILE, SIDES = "1497p015", (324, 1024)
Feature = tuple[str, str | None, Callable[[], object] | None]
"""Its name, its command and its call."""


def features() -> Iterator[Feature]:
    image, weight = (
        f"sky/coadds/149/{TILE}/unwise-{TILE}-w1-{kind}" for kind in ("img-m.fits", "invvar-m.fits.gz")
    )
    fits.writeto(
        "plain.fits", pixels := fits.getdata(image), overwrite=True
    )  # with no header, it gets no PSF
    psf = classic.SimplePSF(unwise.coadd_psf("w1", unwise.tile_frame(TILE), 1024, 1024, 162))
    one, place = "--threads 1 --out", unwise.tile_frame(TILE).to_sky(1024, 1024)
    yield (
        "tile",
        f"tile {TILE} --coadds sky/coadds {one} tile.parquet",
        (lambda: unwise.fit_tile(unwise.read_coadds("sky/coadds", TILE))),
    )
    yield (
        "tile --epochs all",
        f"tile {TILE} --coadds visits/coadds --epochs all {one} epochs.parquet",
        (lambda: unwise.fit_tile_epochs("visits/coadds", TILE)),
    )
    yield (
        "force",
        f"force tile.parquet --tile {TILE} --coadds sky/coadds {one} forced.parquet",
        (lambda: unwise.force_tile("tile.parquet", "sky/coadds", TILE)),
    )
    yield "fit, with no PSF", f"fit plain.fits {one} any.parquet", lambda: imaging.fit_images(pixels)
    yield (
        "fit --priors --apertures",
        f"fit {image} --priors tile.parquet --apertures 5,10 {one} priors.parquet",
        (lambda: imaging.fit_images(image, priors="tile.parquet", apertures=[5, 10])),
    )
    yield "fit_im", None, lambda: classic.fit_im(pixels, psf, np.sqrt(fits.getdata(weight)), refit_psf=True)
    yield "run", f"run --coadds sky/coadds --tiles {TILE} --out plain --workers 2", None
    yield (
        "run --artificial-stars",
        f"run --coadds sky/coadds --tiles {TILE} --out run --artificial-stars",
        None,
    )
    yield "status", "status run", lambda: flows.read_status("run")
    yield "report", "report plain", lambda: flows.write_report("plain")
    yield "maps", "maps run", lambda: flows.write_maps("run")
    yield (
        "randoms",
        "randoms run --density 100000",
        lambda: flows.write_randoms("run", "randoms.parquet", 1e5),
    )
    randoms = flows.read_table("randoms.parquet")
    yield (
        "detection_chance of those",
        None,
        (lambda: flows.detection_chance("run", randoms["ra"], randoms["dec"], 17, cut=flows.is_clean)),
    )
    yield "read_table", None, lambda: flows.read_table("tile.parquet")
    yield "open_catalog", None, lambda: flows.open_catalog("run", clean=True).compute()
    yield "export", "export run --out legacy", lambda: flows.export_run("run", "legacy")
    yield "show", f"show run {place[0]} {place[1]}", lambda: flows.show_place("run", *place, "show.png")


def costs(command: str | None, call: Callable[[], object] | None) -> tuple[str, str, str]:
    """The seconds and the megabytes of the command, and the seconds of the call."""
    seconds = ""
    if call:
        call()  # it also compiles any kernel that the command needs
        started = time.process_time()
        call()
        seconds = f"{time.process_time() - started:.2f}"
    if not command:
        return "", "", seconds
    cost = measured(Path(sys.executable).with_name("crowdsource"), *command.split())
    return f"{cost.seconds:.1f}", f"{cost.megabytes:.0f}", seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("--seed", type=int, default=21)
    args, table = parser.parse_args(), dict[str, list[tuple[str, str, str]]]()
    warnings.simplefilter("ignore")
    for folder, side in [(args.work.absolute() / f"features{side}", side) for side in SIDES]:
        shutil.rmtree(folder, ignore_errors=True)
        validation.simulate_tiles(folder / "sky", [TILE], size=side, seed=args.seed, realistic=True)
        validation.simulate_epochs(folder / "visits", [TILE], size=side, seed=args.seed)
        os.chdir(folder)
        for name, *interfaces in features():
            table.setdefault(name, []).append(costs(*interfaces))
    print("| feature | command, s | its peak, MB | Python, s |\n|---|---|---|---|")
    for name, sizes in table.items():
        print(
            f"| `{name}` |", *(f"{' and '.join(filter(None, each))} |" for each in zip(*sizes, strict=True))
        )


if __name__ == "__main__":
    main()
