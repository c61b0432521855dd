"""`crowdsource force`: fluxes and light curves at given positions."""

import argparse
import sys
from pathlib import Path
from typing import Any

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.io.text import counted
from flows.cli.options import (
    Subparsers,
    add_catalog_option,
    add_cluster_options,
    add_coadds_option,
    add_command,
    add_epochs_option,
    add_fit_options,
    add_threads_option,
    cluster_settings,
    fit_bands,
    fit_settings,
    given,
)
from flows.cli.outputs import check_outputs

_MOST_NAMED = 20


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "force", force)
    parser.add_argument(
        "positions", type=Path, metavar="CATALOG", help="Parquet, FITS, CSV, ECSV, VOTable or IPAC"
    )
    parser.add_argument("--tile", type=str.lower, metavar="ID", help="only this one, with no cluster")
    add_coadds_option(parser)
    add_catalog_option(parser)
    add_epochs_option(parser, "light curves")
    parser.add_argument("--ra", metavar="COLUMN", help="if it is not ra, RAJ2000 or the like")
    parser.add_argument("--dec", metavar="COLUMN")
    add_threads_option(parser)
    add_cluster_options(parser)
    add_fit_options(parser)


def force(args: argparse.Namespace) -> int:
    """Measure fluxes at a catalog's positions, at full depth or in each epoch."""
    from crowdsource_core.unwise.grid.tiles import tile_frame

    check_outputs({"catalog": args.out}, [args.positions])
    if args.tile and (unused := given(args, "config", "workers", "scheduler")):
        raise InputError(f"--{next(iter(unused))} is for a cluster, which --tile does not use")
    tile = args.tile and tile_frame(args.tile).tile
    options = {
        "epochs": args.epochs,
        "bands": fit_bands(args),
        "settings": fit_settings(args),
        "psf_dir": args.psf_dir,
    }

    from crowdsource_core.io.positions import read_positions

    positions = read_positions(args.positions, args.ra, args.dec)
    if not tile:
        failed = flows.force_positions(
            positions, args.coadds, args.out, cluster=cluster_settings(args), **options
        )
        _describe(args, positions, _read_back(args))
        return _tell_of(failed)

    from crowdsource_core.unwise import force_tile, write_catalog

    write_catalog(
        table := force_tile(positions, args.coadds, tile, threads=args.threads, **options), args.out
    )
    _describe(args, positions, table)
    return 0


def _read_back(args: argparse.Namespace) -> Any:
    from crowdsource_core.catalog.files import read_catalog

    return read_catalog(args.out)


def _describe(args: argparse.Namespace, positions: Any, table: Any) -> None:
    import numpy as np

    from crowdsource_core.unwise import InfoFlag, primary_tile

    epochs = counted(sum(epoch >= 0 for epoch in table["epoch"].unique().to_pylist()), "epoch")
    print(f"{args.out}: {counted(len(positions.ra), 'position')}" + (f" in {epochs}" if args.epochs else ""))
    off = table[f"flags_info_{fit_bands(args)[0]}"].to_numpy() & InfoFlag.OFF_IMAGE != 0
    if len(rows := np.unique(table["row"].to_numpy()[off])):
        place = positions.ra[rows[0]], positions.dec[rows[0]]
        hint = f"; the first is in tile {primary_tile(*place)}" if np.isfinite(place).all() else ""
        print(f"{len(rows):,} off the image, flagged OFF_IMAGE{hint}")


def _tell_of(failed: dict[str, str]) -> int:
    if not failed:
        return 0
    names = ", ".join([*failed][:_MOST_NAMED]) + ", …" * (len(failed) > _MOST_NAMED)
    print(
        f"crowdsource: {counted(len(failed), 'tile')} failed ({names}), whose rows are blank;"
        " the same command measures only those again",
        file=sys.stderr,
    )
    return 1
