"""`crowdsource validate`: the paper's analysis of completeness, reliability and joint photometry."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from crowdsource_core.catalog.bands import DEFAULT_BANDS
from crowdsource_core.errors import InputError
from flows.cli.options import (
    Subparsers,
    add_command,
    add_fit_options,
    add_threads_option,
    count,
    fit_bands,
    fit_settings,
    given,
)

_TABLE_OPTIONS = ("ra", "dec", "fluxes", "flags", "unit")
_STAR_OPTIONS = ("rounds", "seed")


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "validate", validate)
    parser.add_argument("tiles", nargs="+", type=_list, metavar="ID", help="one or more, such as 1497p015")
    parser.add_argument("--coadds", required=True, metavar="BASE", help="folder or URL of the unWISE coadds")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the tables and plots")
    add_threads_option(parser)

    table = parser.add_argument_group("a deeper table (Spitzer-COSMOS needs only --reference)")
    table.add_argument(
        "--reference", type=Path, metavar="FILE", help="FITS, Parquet, CSV, ECSV, VOTable or IPAC"
    )
    table.add_argument("--ra", metavar="COLUMN", help="in degrees (default: ra)")
    table.add_argument("--dec", metavar="COLUMN", help="in degrees (default: dec)")
    table.add_argument("--fluxes", type=_list, metavar="W1,W2", help="columns (default: flux_w1,flux_w2)")
    table.add_argument("--flags", type=_list, metavar="W1,W2", help="columns that are 0 for clean sources")
    table.add_argument("--unit", help="of the fluxes: nanomaggy, vega, ab, Jy, mJy, uJy or nJy")

    stars = parser.add_argument_group("artificial stars (used when there is no --reference)")
    stars.add_argument("--rounds", type=count, metavar="N", help="sets of stars to fit (default: 1)")
    stars.add_argument("--seed", type=int, metavar="N", help="default: 1")

    cuts = parser.add_argument_group("cuts (the defaults are the paper's)")
    cuts.add_argument("--match-radius", type=float, metavar="ARCSEC", help="default: 2")
    cuts.add_argument("--min-snr", type=float, metavar="S/N", help="default: 5")
    cuts.add_argument("--new-source-radius", type=float, metavar="ARCSEC", help="default: 6")
    add_fit_options(parser)


def validate(args: argparse.Namespace) -> int:
    """Measure completeness and reliability against a deeper table, or with artificial stars."""
    from crowdsource_core import validation
    from crowdsource_core.validation.results import check_folder

    _check_usage(args)
    check_folder(args.out)
    settings = fit_settings(args)
    cuts = validation.Cuts(**given(args, "match_radius", "min_snr", "new_source_radius"))
    reference = args.reference and validation.read_reference(args.reference, **given(args, *_TABLE_OPTIONS))
    result = validation.validate(
        args.coadds,
        [tile.lower() for listed in args.tiles for tile in listed],
        reference,
        settings=settings,
        psf_dir=args.psf_dir,
        cuts=cuts,
        threads=args.threads,
        progress=lambda message: print(message, file=sys.stderr),
        **given(args, *_STAR_OPTIONS),
    )
    result.write(args.out)
    _print_summary(result.summary)
    print(f"Tables and plots: {args.out}")
    return 0


def _list(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _check_usage(args: argparse.Namespace) -> None:
    """Refuse options that do not go together, before the fits have cost any time."""
    if fit_bands(args) != DEFAULT_BANDS:
        raise InputError("validate compares the joint fit with each band alone, so --bands must be w1,w2")
    for name in given(args, *(_STAR_OPTIONS if args.reference else _TABLE_OPTIONS)):
        raise InputError(f"--{name} has no effect {'with' if args.reference else 'without'} --reference")
    folder = next(path for path in (args.out, *args.out.absolute().parents) if path.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{args.out}: not a folder that can be written")


def _print_summary(summary: dict[str, Any]) -> None:
    def row(label: str, values: list[Any], style: str) -> None:
        print(f"{label:<18}" + "".join(f"{'-' if v is None else format(v, style):>11}" for v in values))

    columns = [(band, fit) for band in DEFAULT_BANDS for fit in ("single", "joint")]
    row("", [f"{band.upper()} {fit}" for band, fit in columns], "")
    row("sources", [summary["sources"][band if fit == "single" else fit] for band, fit in columns], ",")
    row("50% complete at", [summary["depth"][band][fit] for band, fit in columns], ".2f")
    new = f"Found only by the joint fit: {summary['new_sources']:,}"
    if summary["reliability"] is None:
        print(
            f"{new}\nReliability is unavailable: artificial stars cannot show which other sources are real."
        )
        return
    row("reliability", [summary["reliability"][band][fit] for band, fit in columns], ".3f")
    row("  by chance", [summary["reliability_by_chance"][band][fit] for band, fit in columns], ".3f")
    confirmed = "of {in_footprint:,} that the reference covers, it has {matched:,} ({by_chance:,} by chance)"
    print(f"{new}; {confirmed.format(**summary['new_sources_confirmed'])}")
