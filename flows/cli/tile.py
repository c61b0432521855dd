"""`crowdsource tile`: one tile, or all those of a cutout, with no cluster."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from crowdsource_core.catalog.bands import DEFAULT_BANDS
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.text import counted
from flows.cli.allocator import reuse_freed_memory
from flows.cli.options import (
    Subparsers,
    add_astrometry_options,
    add_catalog_option,
    add_coadds_option,
    add_command,
    add_epoch_option,
    add_fit_options,
    add_threads_option,
    fit_bands,
    fit_settings,
)
from flows.cli.outputs import check_outputs

if TYPE_CHECKING:
    import pyarrow as pa

    from crowdsource_core.catalog.provenance import Provenance
    from crowdsource_core.fit import FitSettings
    from crowdsource_core.unwise import Coadds, TileFit


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "tile", tile)
    named = parser.add_argument("tile", type=str.lower, metavar="[ID]", help="default: every tile in BASE")
    named.required = False
    add_coadds_option(parser)
    add_catalog_option(parser)
    parser.add_argument(
        "--residuals", type=Path, metavar="FILE", help="also write model, sky and residual (.fits)"
    )
    parser.add_argument("--picture", type=Path, metavar="FILE", help="also draw them (.png, .pdf or .svg)")
    add_threads_option(parser)
    add_epoch_option(parser)
    add_astrometry_options(parser)
    add_fit_options(parser)


def tile(args: argparse.Namespace) -> int:
    """Fit one tile, or all those of a cutout, on this machine, with no cluster."""
    from crowdsource_core.catalog.files import write_catalog
    from crowdsource_core.catalog.provenance import with_provenance
    from crowdsource_core.unwise.provenance import tile_provenance

    reuse_freed_memory()
    check_outputs(
        {"catalog": args.out, "residuals": args.residuals, "picture": args.picture},
        [each for each in (args.astrometry, args.reference) if each],
    )
    tiles = [args.tile] if args.tile else _held_tiles(args)
    settings = fit_settings(args)
    record = tile_provenance(settings, args.psf_dir, fit_bands(args), args.astrometry, args.reference)
    table, coadds, fitted = _fit_all(args, tiles, settings, record)
    if args.epochs:
        record["epochs"] = _epochs_in(table)
    write_catalog(with_provenance(table, record), args.out)
    _write_images(args, coadds, fitted)
    source = "" if args.tile else f" from {', '.join(tiles)}"
    print(f"{args.out}: {counted(len(table), 'source')}{source}")
    if len(tiles) > 1 and (args.residuals or args.picture):
        print(f"the images are of {coadds.frame.tile}, which has the most; name a tile to see another")
    for name, tie in record.get("ties", {}).items():
        print(f"{name}: tied by {counted(tie['place']['stars'], 'star')}, to {tie['place']['error']:.0f} mas")
    for band, model in record["psf"].items():
        print(f"{band} PSF: {model}")
    return 0


def _held_tiles(args: argparse.Namespace) -> list[str]:
    """The tiles that BASE holds. Unless bands were named, it also chooses the usual ones that it holds."""
    from crowdsource_core.unwise.coadds.cutouts import held_over_epochs, held_tiles
    from crowdsource_core.unwise.coadds.files import epoch_base, locate

    base = locate(args.coadds)
    held = held_over_epochs(base, args.epochs) if args.epochs else held_tiles(epoch_base(base, args.epoch))
    bands = sorted(set().union(*held.values()))
    args.bands = args.bands or tuple([band for band in bands if band in DEFAULT_BANDS] or bands)
    return list(held)


def _fit_all(
    args: argparse.Namespace, tiles: list[str], settings: FitSettings, record: Provenance
) -> tuple[pa.Table, Coadds, TileFit]:
    """The catalog of all the tiles, and the coadds and the fit of the one with the most sources.

    Their ties are added to the `record`.
    """
    from crowdsource_core.catalog.provenance import provenance_of
    from crowdsource_core.unwise.coadds.cutouts import each_source_once
    from crowdsource_core.unwise.tile import tied

    frames, tables, shown = [], [], None
    for coadds, untied in _fit_each(args, tiles, settings):
        fitted = tied(untied, coadds, settings, record)
        if args.reference:
            record.setdefault("ties", {}).update(provenance_of(fitted.table.schema)["ties"])
        if shown is None or len(fitted.table) > len(shown[1].table):
            shown = coadds, fitted
        frames.append(coadds.frame)
        tables.append(fitted.table)
    assert shown is not None
    if args.reference and not any(tie["place"]["stars"] for tie in record["ties"].values()):
        raise InputError(f"{args.reference}: too few of its stars lie on {', '.join(tiles)} to tie to")
    return each_source_once(frames, tables) if len(tiles) > 1 else tables[0], *shown


def _fit_each(
    args: argparse.Namespace, tiles: list[str], settings: FitSettings
) -> Iterator[tuple[Coadds, TileFit]]:
    keep_images = bool(args.residuals or args.picture)
    if args.epochs:
        from crowdsource_core.unwise.time_resolved import read_and_fit

        how = fit_bands(args), settings, args.psf_dir, args.astrometry, args.threads, keep_images
        yield from (read_and_fit(args.coadds, name, args.epochs, *how) for name in tiles)
        return
    for coadds in _read(args, tiles):
        from crowdsource_core.unwise.tile import fit_tile

        yield coadds, fit_tile(coadds, settings, args.psf_dir, args.threads, keep_images)


def _read(args: argparse.Namespace, tiles: list[str]) -> Iterator[Coadds]:
    """The files that a cutout usually lacks get one note, and no warning."""
    from crowdsource_core.unwise.coadds.cutouts import CUTOUT_NOTE, usual_gaps
    from crowdsource_core.unwise.coadds.reading import read_coadds

    is_noted, how = False, {"epoch": args.epoch, "astrometry": args.astrometry}
    for name in tiles:
        with warnings.catch_warnings(action="ignore"):
            coadds = read_coadds(args.coadds, name, fit_bands(args), **how)
        if (gaps := usual_gaps(coadds)) and not is_noted:
            print(f"crowdsource: note: {CUTOUT_NOTE}", file=sys.stderr)
            is_noted = True
        for message in coadds.warnings:
            if message not in gaps:
                warnings.warn(message, InputWarning, stacklevel=1)
        yield coadds


def _epochs_in(table: pa.Table) -> list[int]:
    from crowdsource_core.catalog.columns import LIGHT_CURVE

    epochs = table[LIGHT_CURVE.name].combine_chunks().field("epoch")
    return sorted(epochs.flatten().unique().to_pylist())


def _write_images(args: argparse.Namespace, coadds: Coadds, fitted: TileFit) -> None:
    if args.residuals:
        from flows.products.residuals import write_residuals

        write_residuals(args.residuals, coadds, fitted)
    if args.picture:
        from crowdsource_core.imaging.pictures import write_picture
        from crowdsource_core.unwise.images import prepare_tile

        assert fitted.model is not None and fitted.sky is not None
        used = prepare_tile(coadds).weight > 0
        write_picture(args.picture, coadds.bands, coadds.image, fitted.model, fitted.sky, used)
