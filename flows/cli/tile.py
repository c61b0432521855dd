"""`crowdsource tile`: one tile, or all those of a cutout, with no cluster."""

from __future__ import annotations

import argparse
import atexit
import gc
import sys
import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from crowdsource_core import __version__
from crowdsource_core.errors import InputWarning
from crowdsource_core.io.text import counted
from crowdsource_core.parallel import delegating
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
from flows.cli.outputs import check_outputs, save_pieces

if TYPE_CHECKING:
    import pyarrow as pa

    from crowdsource_core.arrays import Columns
    from crowdsource_core.fit import FitSettings
    from crowdsource_core.unwise import Coadds, TileFit

_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # importing numba makes many, and searching them takes 5% of a tile


class _Saved(NamedTuple):
    rows: int
    record: dict[str, Any]
    fullest_tile: str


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
    """Fit one tile, or all those of a cutout, on this machine, with no cluster."""
    from crowdsource_core.heap import share_one_heap

    share_one_heap()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python would search all of numba's objects for cycles as it ends
    check_outputs(
        {"catalog": args.out, "residuals": args.residuals, "picture": args.picture},
        [args.astrometry] if args.astrometry else [],
    )
    tiles = [args.tile] if args.tile else _held_tiles(args)
    is_plain = len(tiles) == 1 and not (args.epochs or args.residuals or args.picture)
    saved = _save_in_strips(args, tiles[0]) if is_plain else _save_whole(args, tiles)
    source = "" if args.tile else f" from {', '.join(tiles)}"
    print(f"{args.out}: {counted(saved.rows, 'source')}{source}")
    if len(tiles) > 1 and (args.residuals or args.picture):
        print(f"the images are of {saved.fullest_tile}, which has the most; name a tile to see another")
    for band, model in saved.record["psf"].items():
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


def _save_in_strips(args: argparse.Namespace, name: str) -> _Saved:
    """With a spare core this process only reads and writes, while another imports the fit and runs it."""
    from crowdsource_core.heap import keeping_freed_images

    with keeping_freed_images(), delegating(partial(_load_fit, args), args.threads) as fit_in_strips:
        from crowdsource_core.unwise.images import prepare_tile

        settings, record = _recipe(args)
        images = prepare_tile(next(_read(args, [name])))
        frame, bands = images.frame, images.bands
        strips = fit_in_strips(images, settings, args.psf_dir, args.threads)
        del images
        from crowdsource_core.unwise.catalog import build_in_strips

        rows = save_pieces(build_in_strips(frame, bands, strips), args.out, record)
    return _Saved(rows, record, name)


def _load_fit(args: argparse.Namespace) -> Callable[..., Generator[Columns, None, None]]:
    from crowdsource_core.unwise.psf.coadd import load_models
    from crowdsource_core.unwise.tile import fit_in_strips

    load_models(fit_bands(args), args.psf_dir)
    return fit_in_strips


def _save_whole(args: argparse.Namespace, tiles: list[str]) -> _Saved:
    from crowdsource_core.unwise.coadds.cutouts import each_source_once

    settings, record = _recipe(args)
    frames, tables, shown = [], [], None
    for coadds, fitted in _fit_each(args, tiles, settings):
        if shown is None or len(fitted.table) > len(shown[1].table):
            shown = coadds, fitted
        frames.append(coadds.frame)
        tables.append(fitted.table)
    table = each_source_once(frames, tables) if len(tiles) > 1 else tables[0]
    if args.epochs:
        record["epochs"] = _epochs_in(table)
    rows = save_pieces([table], args.out, record)
    assert shown is not None
    _write_images(args, *shown)
    return _Saved(rows, record, shown[0].frame.tile)


def _recipe(args: argparse.Namespace) -> tuple[FitSettings, dict[str, Any]]:
    """The settings, and what the catalog records of how it was made."""
    from crowdsource_core.unwise.coadds.astrometry import astrometry_provenance
    from crowdsource_core.unwise.psf.models import psf_provenance

    settings, psf = fit_settings(args), psf_provenance(args.psf_dir, fit_bands(args))
    record = {"software_version": __version__, "psf": psf, "fit": asdict(settings)}
    return settings, record | astrometry_provenance(args.astrometry)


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
