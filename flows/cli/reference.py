"""The commands that give facts and files of the survey itself."""

import argparse
from pathlib import Path

import flows
from flows.cli.options import Subparsers, add_command


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "tiles", tiles)
    parser.add_argument(
        "--cone", type=float, nargs=3, metavar=("RA", "DEC", "RADIUS"), help="only those it touches; degrees"
    )

    parser = add_command(subparsers, "fetch-psf", fetch_psf)
    parser.add_argument(
        "--out", type=Path, default=Path("unwise_psf"), metavar="DIR", help="default: unwise_psf"
    )
    parser.add_argument("--mirror", metavar="URL", help="another place that has the same files")


def tiles(args: argparse.Namespace) -> int:
    """List tile ids, one a line."""
    from crowdsource_core.unwise.grid.tiles import tile_ids, tiles_in_cone

    print("\n".join(tiles_in_cone(*args.cone) if args.cone else tile_ids()))
    return 0


def fetch_psf(args: argparse.Namespace) -> int:
    """Download the official PSF models, for --psf-dir."""
    print(*flows.fetch_psf(args.out, args.mirror), sep="\n")
    return 0
