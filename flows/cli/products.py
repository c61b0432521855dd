"""The commands that turn a run into something else."""

import argparse
from pathlib import Path

import flows
from crowdsource_core.io.text import counted
from flows.cli.options import TILES_HELP, Subparsers, add_command


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "report", report)
    parser.add_argument("run", type=Path, metavar="RUN")

    parser = add_command(subparsers, "export", export)
    parser.add_argument("run", type=Path, metavar="RUN")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the files")
    parser.add_argument("--tiles", metavar="SPEC", help=f"only these: {TILES_HELP}")
    parser.add_argument("--per-band", action="store_true", help="also write each band's own catalog")
    parser.add_argument("--release", metavar="NAME", help="end each id in r<NAME>")


def report(args: argparse.Namespace) -> int:
    """Write RUN/report.html: maps, counts, cutouts, and the tiles that need a look."""
    print(flows.write_report(args.run))
    return 0


def export(args: argparse.Namespace) -> int:
    """Write a run's tiles as the FITS files of the published unWISE Catalog."""
    files = flows.export_run(args.run, args.out, args.tiles, per_band=args.per_band, release=args.release)
    print(f"{args.out}: {counted(len(files), 'file')}")
    return 0
