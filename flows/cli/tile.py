"""`crowdsource tile`: one tile, or all those of a cutout, in this process."""

from __future__ import annotations

import argparse
import atexit
import gc
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crowdsource_core import __version__
from crowdsource_core.errors import InputWarning
from crowdsource_core.io.text import counted
from crowdsource_core.parallel import side_by_side
from flows.cli.options import (
    Subparsers,
    add_astrometry_option,
    add_catalog_option,
    add_command,
    add_epoch_option,
    add_fit_options,
    add_threads_option,
    fit_bands,
    fit_settings,
)
from flows.cli.outputs import check_outputs, saving_catalog

if TYPE_CHECKING:
    import pyarrow as pa

    from crowdsource_core.fit import FitSettings
    from crowdsource_core.unwise import Coadds, TileFit
    from crowdsource_core.unwise.images import TileImages

_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # importing numba makes many, and searching them takes 5% of a tile


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "tile", tile)
    named = parser.add_argument("tile", type=str.lower, metavar="[ID]", help="default: every tile in BASE")
    named.required = False
    parser.add_argument("--coadds", required=True, metavar="BASE", help="their folder, archive or URL")
    add_catalog_option(parser)
    parser.add_argument(
        "--residuals", type=Path, metavar="FILE", help="also write model, sky and residual (.fits)"
    )
    parser.add_argument("--picture", type=Path, metavar="FILE", help="also draw them (.png, .pdf or .svg)")
    add_threads_option(parser)
    add_epoch_option(parser)
    add_astrometry_option(parser)
    add_fit_options(parser)


def tile(args: argparse.Namespace) -> int:
    """Fit one tile, or all those of a cutout, in this process, with no cluster."""
    from crowdsource_core.heap import keeping_freed_images, share_one_heap
    from crowdsource_core.unwise.coadds.astrometry import astrometry_provenance
    from crowdsource_core.unwise.coadds.cutouts import each_source_once
    from crowdsource_core.unwise.psf.models import psf_provenance

    share_one_heap()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python would search all of numba's objects for cycles as it ends
    check_outputs(
        [(args.out, ".parquet .fits"), (args.residuals, ".fits"), (args.picture, ".png .pdf .svg")],
        [args.astrometry] if args.astrometry else [],
    )
    tiles = [args.tile] if args.tile else _held_tiles(args)
    settings, psf = fit_settings(args), psf_provenance(args.psf_dir, fit_bands(args))
    record: dict[str, Any] = {"software_version": __version__, "psf": psf, "fit": asdict(settings)}
    record |= astrometry_provenance(args.astrometry)
    frames, tables, shown = [], [], None
    is_saved_early = len(tiles) == 1 and not args.epochs  # else later steps change the rows or the record
    with saving_catalog(args.out, record) as save, keeping_freed_images():
        for coadds, fitted in _fit_each(args, tiles, settings, save if is_saved_early else lambda _: None):
            if shown is None or len(fitted.table) > len(shown[1].table):
                shown = coadds, fitted
            frames.append(coadds.frame)
            tables.append(fitted.table)
        table = each_source_once(frames, tables) if len(tiles) > 1 else tables[0]
        if args.epochs:
            record["epochs"] = _epochs_in(table)
        if not is_saved_early:
            save(table)
    assert shown is not None
    _write_images(args, *shown)
    source = "" if args.tile else f" from {', '.join(tiles)}"
    print(f"{args.out}: {counted(len(table), 'source')}{source}")
    if len(tiles) > 1 and (args.residuals or args.picture):
        print(f"the images are of {shown[0].frame.tile}, which has the most; name a tile to see another")
    for band, model in psf.items():
        print(f"{band} PSF: {model}")
    return 0


def _held_tiles(args: argparse.Namespace) -> list[str]:
    """Unless bands were named, it also chooses those that BASE holds."""
    from crowdsource_core.unwise.coadds.cutouts import held_over_epochs, held_tiles
    from crowdsource_core.unwise.coadds.files import epoch_base, locate

    base = locate(args.coadds)
    held = held_over_epochs(base, args.epochs) if args.epochs else held_tiles(epoch_base(base, args.epoch))
    args.bands = args.bands or tuple(sorted(set().union(*held.values())))
    return list(held)


def _fit_each(
    args: argparse.Namespace, tiles: list[str], settings: FitSettings, on_rows: Callable[[pa.Table], None]
) -> Iterator[tuple[Coadds, TileFit]]:
    keep_images = bool(args.residuals or args.picture)
    if args.epochs:
        from crowdsource_core.unwise.time_resolved import read_and_fit

        how = fit_bands(args), settings, args.psf_dir, args.astrometry, args.threads, keep_images
        yield from (read_and_fit(args.coadds, name, args.epochs, *how) for name in tiles)
        return
    for coadds, images in _read(args, tiles, keep_images):
        from crowdsource_core.unwise.tile import fit_prepared

        yield coadds, fit_prepared(images, settings, args.psf_dir, args.threads, keep_images, on_rows)


def _read(args: argparse.Namespace, tiles: list[str], whole: bool) -> Iterator[tuple[Coadds, TileImages]]:
    """A spare core reads while the fit is imported, which takes longer, and longer still in a thread.

    Unless they must stay `whole`, the coadds lose the planes that only went into the weights.
    """
    from crowdsource_core.unwise.coadds.cutouts import CUTOUT_NOTE, usual_gaps
    from crowdsource_core.unwise.coadds.reading import read_coadds
    from crowdsource_core.unwise.images import prepare_tile

    def read(name: str) -> tuple[Coadds, TileImages]:
        coadds = read_coadds(args.coadds, name, fit_bands(args), epoch=args.epoch, astrometry=args.astrometry)
        images = prepare_tile(coadds)
        if not whole:
            coadds = replace(coadds, invvar=coadds.invvar[:0].copy(), n_u=coadds.n_u[:0].copy())
        return coadds, images

    is_noted, import_fit = False, partial(import_module, "crowdsource_core.unwise.tile")
    for name in tiles:
        # This also undoes whatever the two threads do to each other's filters.
        with warnings.catch_warnings(action="ignore"):
            coadds, images = side_by_side(partial(read, name), import_fit, args.threads)[0]
        if (gaps := usual_gaps(coadds)) and not is_noted:
            print(f"crowdsource: note: {CUTOUT_NOTE}", file=sys.stderr)
            is_noted = True
        for message in coadds.warnings:
            if message not in gaps:
                warnings.warn(message, InputWarning, stacklevel=1)
        yield coadds, images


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
