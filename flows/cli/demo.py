"""`crowdsource demo`: the whole pipeline on a simulated patch of sky."""

import argparse
import logging
from pathlib import Path
from tempfile import TemporaryDirectory

import flows
from crowdsource_core.catalog.bands import BLUE
from crowdsource_core.errors import InputError
from flows.cli.options import Subparsers, add_command, count, given
from flows.cli.runs import show

log = logging.getLogger(__name__)

_CORNER = (150.5, 2.27)
_TILES = ["1497p015", "1497p030", "1512p015", "1512p030"]
_PIXELS, _PIXELS_OF_EPOCHS = 800, 400
_MATCH_ARCSEC = 2.75


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "demo", demo)
    parser.add_argument("out", type=Path, metavar="OUT", help="a new folder for the coadds and the run")
    parser.add_argument("--workers", type=count, metavar="N", help="local workers (default: one a core)")
    parser.add_argument("--epochs", action="store_true", help="a sky that moves and varies, over 14 years")


def demo(args: argparse.Namespace) -> int:
    """Simulate four overlapping tiles, run them, compare the catalog with the truth, and report."""
    out = args.out
    if not (out / "truth.parquet").exists():
        _simulate(out, args.epochs)
    elif args.epochs != (out / "coadds/fulldepth").exists():
        raise InputError(
            f"{out}: holds a demo {'without' if args.epochs else 'with'} --epochs; choose a new folder"
        )
    cluster, epochs = given(args, "workers"), "all" if args.epochs else None
    survey = flows.load_survey(coadds=out / "coadds", tiles=_TILES, out=out, cluster=cluster, epochs=epochs)
    status = flows.run_survey(survey)
    exit_status = show(status)
    if status.catalog_is_current:
        print(_compare_with_truth(status.path))
        if args.epochs:
            from flows.products.showcase import write_showcase

            picture = status.path / "epochs.png"
            print(*write_showcase(flows.Run(status.path), picture), f"Picture of both: {picture}", sep="\n")
    if (report := status.path / "report.html").exists():
        print(f"Report: {report}")
    return exit_status


def _simulate(out: Path, epochs: bool) -> None:
    from crowdsource_core.validation import simulate_epochs, simulate_tiles

    if (out / "coadds").exists():
        raise InputError(f"{out}: has coadds/ that the demo did not make; choose a new folder")
    log.info("Simulating the corner where %s meet", ", ".join(_TILES))
    out.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=out, prefix=".") as scratch:
        if epochs:
            simulate_epochs(scratch, _TILES, size=_PIXELS_OF_EPOCHS, centre=_CORNER, realistic=True)
        else:
            simulate_tiles(scratch, _TILES, size=_PIXELS, centre=_CORNER, realistic=True)
        for name in ("coadds", "truth.parquet"):
            Path(scratch, name).rename(out / name)


def _compare_with_truth(run: Path) -> str:
    import numpy as np
    import pyarrow.parquet as pq
    from astropy.table import Table

    from crowdsource_core.catalog.magnitudes import to_magnitude
    from crowdsource_core.validation.matching import nearest_within

    def read(path: Path) -> Table:
        return Table(pq.read_table(path, columns=["ra", "dec", f"flux_{BLUE}"]).to_pydict())

    catalog, truth = read(run / "catalog/objects/dataset"), read(run / "truth.parquet")
    found = nearest_within(truth, catalog, _MATCH_ARCSEC) >= 0
    magnitude = np.ceil(to_magnitude(truth[f"flux_{BLUE}"]))
    lines = [f"The catalog has {len(catalog):,} sources. Of the simulated ones it found:"]
    for faintest in range(15, 21):
        chosen = found[magnitude == faintest]
        lines.append(
            f"  {BLUE.upper()} {faintest - 1} to {faintest}: {chosen.mean():4.0%} of {len(chosen):,}"
        )
    return "\n".join([*lines, f"With lsdb installed, open it with flows.open_catalog({str(run)!r})"])
