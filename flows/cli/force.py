"""`crowdsource force`: fluxes and light curves at given positions."""

import argparse
from pathlib import Path

from crowdsource_core.io.text import counted
from flows.cli.options import (
    Subparsers,
    add_catalog_option,
    add_command,
    add_epochs_option,
    add_fit_options,
    add_threads_option,
    fit_bands,
    fit_settings,
)
from flows.cli.outputs import check_outputs, save_catalog


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "force", force)
    parser.add_argument(
        "positions", type=Path, metavar="CATALOG", help="Parquet, FITS, CSV, ECSV, VOTable or IPAC"
    )
    parser.add_argument("--tile", type=str.lower, required=True, metavar="ID", help="such as 1497p015")
    parser.add_argument("--coadds", required=True, metavar="BASE", help="folder or URL of the unWISE coadds")
    add_catalog_option(parser)
    add_epochs_option(parser, "light curves")
    parser.add_argument("--ra", metavar="COLUMN", help="if it is not ra, RAJ2000 or the like")
    parser.add_argument("--dec", metavar="COLUMN")
    add_threads_option(parser)
    add_fit_options(parser)


def force(args: argparse.Namespace) -> int:
    """Measure fluxes at a catalog's positions, at full depth or in each epoch."""
    from crowdsource_core.unwise.grid.tiles import primary_tile, tile_frame

    check_outputs([(args.out, ".parquet .fits")], [args.positions])
    tile, bands, settings = tile_frame(args.tile).tile, fit_bands(args), fit_settings(args)

    import numpy as np

    from crowdsource_core.io.motions import MovingPositions, motions_of
    from crowdsource_core.io.positions import read_positions
    from crowdsource_core.unwise import InfoFlag, force_tile

    positions = read_positions(args.positions, args.ra, args.dec)
    motions = motions_of(args.positions, args.ra) if args.epochs else None
    table = force_tile(
        MovingPositions(positions, motions),
        args.coadds,
        tile,
        epochs=args.epochs,
        bands=bands,
        settings=settings,
        psf_dir=args.psf_dir,
        threads=args.threads,
    )
    save_catalog(table, args.out)
    epochs = len(table["epoch"].unique())
    print(
        f"{args.out}: {counted(len(positions.ra), 'position')}"
        + (f" in {counted(epochs, 'epoch')}" if args.epochs else "")
    )
    off = table[f"flags_info_{bands[0]}"].to_numpy() & InfoFlag.OFF_IMAGE != 0
    if len(rows := np.unique(table["row"].to_numpy()[off])):
        place = positions.ra[rows[0]], positions.dec[rows[0]]
        hint = f"; the first is in tile {primary_tile(*place)}" if np.isfinite(place).all() else ""
        print(f"{len(rows):,} off the image, flagged OFF_IMAGE{hint}")
    return 0
