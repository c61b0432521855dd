"""The commands that turn a run into something else."""

import argparse
import re
from pathlib import Path

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.io.text import counted
from flows.cli.options import TILES_HELP, Subparsers, add_coadds_option, add_command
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
    parser.add_argument("--nside", type=int, default=256, metavar="N", help="up to 4096 (default: 256)")

    parser = add_command(subparsers, "randoms", randoms)
    parser.add_argument("run", type=Path, metavar="RUN")
    meaning = "a .parquet, .fits, .csv or .ecsv; or with no ending, a folder in HATS"
    parser.add_argument("--out", type=Path, default="randoms.parquet", metavar="TABLE", help=meaning)
    meaning = "points in a square degree (default: 2500)"
    parser.add_argument("--density", type=float, default=2500, metavar="N", help=meaning)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the places (default: 0)")

    parser = add_command(subparsers, "show", show)
    parser.add_argument("run", type=Path, metavar="RUN", help="a run, or a catalog of `tile` with --coadds")
    parser.add_argument("ra", metavar="RA|ID|TABLE", help="a place in degrees, an id, or a table of either")
    parser.add_argument("dec", type=float, nargs="?", metavar="DEC")
    add_coadds_option(parser, required=False)
    meaning = "default: show.png; for a table, show.html"
    parser.add_argument("--out", type=Path, default="show.png", metavar="FILE", help=meaning)
    parser.add_argument("--blink", type=Path, metavar="FILE", help="also animate the epochs (.gif)")
    parser.add_argument("--size", type=float, default=2.5, metavar="ARCMIN", help="its side (default: 2.5)")


def maps(args: argparse.Namespace) -> int:
    """Write HEALPix maps of coverage, density, depth, masks and completeness to RUN/maps."""
    print(*flows.write_maps(args.run, args.nside), sep="\n")
    return 0


def randoms(args: argparse.Namespace) -> int:
    """Write uniform random points over a run's area, each with the flags, depth and sky at its place."""
    count = flows.write_randoms(args.run, args.out, args.density, args.seed)
    print(f"{args.out}: {counted(count, 'random point')}")
    return 0


def show(args: argparse.Namespace) -> int:
    """Draw the data, the model and the epochs around a place or a row, or write a page of candidates."""
    if args.dec is None and not re.fullmatch(r"(?i)\d{4}[pm]\d{3}\w+|[\d.]+", args.ra.strip()):
        if args.blink:
            raise InputError("--blink is for one source; the page of a table has the blink of each")
        check_outputs(
            {"page": (out := args.out.with_suffix(".html") if args.out == Path("show.png") else args.out)},
            [args.ra],
        )
        print(flows.show_candidates(args.run, args.ra, out, args.size, coadds=args.coadds))
        return 0
    check_outputs({"picture": (out := args.out), "blink": args.blink})
    options = {"coadds": args.coadds, "blink": args.blink}
    if args.dec is None and not re.fullmatch(r"[\d.]+", args.ra):
        print(flows.show_source(args.run, args.ra, out, args.size, **options))
    else:
        print(flows.show_place(args.run, *_place(args), out, args.size, **options))
    print(f"Picture: {out}", *[f"Blink: {args.blink}"] * bool(args.blink), sep="\n")
    return 0


def _place(args: argparse.Namespace) -> tuple[float, float]:
    try:
        return float(args.ra), float(args.dec)
    except (TypeError, ValueError):
        raise InputError(f"a place is an RA and a Dec in degrees, not {args.ra!r}") from None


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
