"""The commands that turn a run into something else."""

import argparse
from pathlib import Path

import flows
from crowdsource_core.io.text import counted
from flows.cli.options import TILES_HELP, Subparsers, add_command
from flows.cli.outputs import check_outputs


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "report", report)
    parser.add_argument("run", type=Path, metavar="RUN")

    parser = add_command(subparsers, "export", export)
    parser.add_argument("run", type=Path, metavar="RUN")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the files")
    parser.add_argument("--tiles", metavar="SPEC", help=f"only these: {TILES_HELP}")
    parser.add_argument("--per-band", action="store_true", help="also write each band's own catalog")
    parser.add_argument("--release", metavar="NAME", help="end each id in r<NAME>")
    parser.add_argument("--overwrite", action="store_true", help="replace another epoch's or release's files")

    parser = add_command(subparsers, "maps", maps)
    parser.add_argument("run", type=Path, metavar="RUN")

    parser = add_command(subparsers, "show", show)
    parser.add_argument("run", type=Path, metavar="RUN")
    parser.add_argument("ra", type=float, metavar="RA", help="in degrees")
    parser.add_argument("dec", type=float, metavar="DEC")
    parser.add_argument("--out", type=Path, default="show.png", metavar="PICTURE", help="default: show.png")
    parser.add_argument("--size", type=float, default=2.5, metavar="ARCMIN", help="its side (default: 2.5)")


def maps(args: argparse.Namespace) -> int:
    """Write HEALPix maps of coverage, density, depth, masks and completeness to RUN/maps."""
    print(*flows.write_maps(args.run), sep="\n")
    return 0


def show(args: argparse.Namespace) -> int:
    """Draw the data, the model and the residual around a place, and print the nearest row."""
    check_outputs({"picture": args.out})
    print(
        flows.show_place(args.run, args.ra, args.dec, args.out, args.size), f"Picture: {args.out}", sep="\n"
    )
    return 0


def report(args: argparse.Namespace) -> int:
    """Write RUN/report.html: maps, counts, cutouts, and the tiles that need a look."""
    print(flows.write_report(args.run))
    return 0


def export(args: argparse.Namespace) -> int:
    """Write a run's tiles as the FITS files of the published unWISE Catalog."""
    options = {"per_band": args.per_band, "release": args.release, "overwrite": args.overwrite}
    files = flows.export_run(args.run, args.out, args.tiles, **options)
    print(f"{args.out}: {counted(len(files), 'file')}, and one for each tile in band-merged/")
    return 0
