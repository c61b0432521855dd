"""Options that several commands share."""

from __future__ import annotations

import argparse
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from crowdsource_core.catalog.bands import DEFAULT_BANDS, leading_bands

if TYPE_CHECKING:
    from crowdsource_core.fit.settings import FitSettings
    from flows.config.settings import Cluster

Subparsers: TypeAlias = "argparse._SubParsersAction[Any]"
TILES_HELP = "all, a file of tile ids, or id,id,…"


def add_command(subparsers: Subparsers, name: str, handler: Any) -> argparse.ArgumentParser:
    """A subcommand whose help is its handler's docstring."""
    parser = subparsers.add_parser(name, help=handler.__doc__, description=handler.__doc__)
    parser.set_defaults(handler=handler)
    return parser


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of the fit. Each is None unless given, so that a settings file can supply it."""
    group = parser.add_argument_group("the fit")
    group.add_argument("--bands", type=names, metavar="w1,w2", help="any of w1 to w4 (default: w1,w2)")
    group.add_argument("--psf-dir", type=Path, metavar="DIR", help="official PSF models (default: built-in)")
    add_detection_options(group)


def add_detection_options(group: Any) -> None:
    group.add_argument("--band-weights", type=_numbers, metavar="W,W", help="their weights in detection")
    group.add_argument("--threshold", type=float, metavar="SIGMA", help="detection threshold (default: 5)")
    group.add_argument("--preset", metavar="NAME", help="default, or paper for the published algorithm")


def add_coadds_option(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    meaning = "their folder or URL; if it is repeated, each file comes from the first that has it"
    parser.add_argument("--coadds", action="append", required=required, metavar="BASE", help=meaning)


def add_catalog_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="CATALOG", help=".parquet, .fits, .csv or .ecsv"
    )


def add_threads_option(parser: argparse.ArgumentParser) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    parser.add_argument("--threads", type=count, default=cores, metavar="N", help="default: one a core")


def add_epoch_option(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--epoch", type=epoch, metavar="N", help="one epoch of the time-resolved coadds in BASE"
    )
    add_epochs_option(group, "also motions and light curves")


def add_epochs_option(parser: Any, result: str) -> None:
    parser.add_argument("--epochs", type=_epochs, metavar="all", help=f"{result}, from all or such as 0,4-9")


def add_astrometry_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--astrometry", type=Path, metavar="TABLE", help="each tile's and band's corrected CRPIX"
    )
    meaning = "tie places and motions to this file or HATS catalog, such as Gaia"
    parser.add_argument("--reference", type=Path, metavar="TABLE", help=meaning)


def fit_bands(args: argparse.Namespace) -> tuple[str, ...]:

    leading_bands(args.bands or DEFAULT_BANDS)
    return args.bands or DEFAULT_BANDS


def fit_settings(args: argparse.Namespace) -> FitSettings:
    from crowdsource_core.fit.settings import FitSettings

    settings = FitSettings.preset(args.preset or "default", **fit_changes(args))
    settings.detection_colours(len(fit_bands(args)))  # refuses weights that do not match the bands
    return settings


def fit_changes(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, "threshold", "band_weights")


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="a survey.toml; options override it")
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--workers", type=count, metavar="N", help="local workers (default: one a core)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler to use instead")


def cluster_settings(args: argparse.Namespace) -> Cluster:
    from flows.config.settings import load_cluster

    return load_cluster(args.config, **given(args, "workers", "scheduler"))


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def epoch(text: str) -> int:
    if not re.fullmatch(r"e?[0-9]{1,3}", text.strip().lower()):
        raise argparse.ArgumentTypeError(f"{text!r} is not an epoch, such as 4 or e004")
    return int(text.strip().lower().removeprefix("e"))


def _epochs(text: str) -> Any:
    from crowdsource_core.errors import InputError
    from crowdsource_core.unwise.coadds.epochs import parse_epochs

    try:
        return parse_epochs(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def names(text: str) -> tuple[str, ...]:
    return tuple(name.strip().lower() for name in text.split(","))


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(number) for number in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers such as 1,0.5") from None
