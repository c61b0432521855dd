"""`crowdsource tile`: one tile in this process, with no cluster."""

import argparse
import gc
from dataclasses import asdict
from pathlib import Path

from crowdsource_core import __version__
from crowdsource_core.io.text import counted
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
from flows.cli.outputs import check_outputs, save_catalog

_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # importing numba makes many, and searching them takes 5% of a tile


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "tile", tile)
    parser.add_argument("tile", type=str.lower, metavar="ID", help="such as 1497p015")
    parser.add_argument("--coadds", required=True, metavar="BASE", help="folder or URL of the unWISE coadds")
    add_catalog_option(parser)
    parser.add_argument(
        "--residuals", type=Path, metavar="FILE", help="also write model, sky and residual (.fits)"
    )
    add_threads_option(parser)
    add_epoch_option(parser)
    add_astrometry_option(parser)
    add_fit_options(parser)


def tile(args: argparse.Namespace) -> int:
    """Fit one tile in this process, with no cluster."""
    from crowdsource_core.unwise.coadds.astrometry import astrometry_provenance
    from crowdsource_core.unwise.coadds.reading import read_coadds
    from crowdsource_core.unwise.psf.models import psf_provenance

    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    check_outputs(
        [(args.out, ".parquet .fits"), (args.residuals, ".fits")],
        [args.astrometry] if args.astrometry else [],
    )
    bands, settings = fit_bands(args), fit_settings(args)
    psf = psf_provenance(args.psf_dir, bands)
    coadds = read_coadds(args.coadds, args.tile, bands, epoch=args.epoch, astrometry=args.astrometry)

    from crowdsource_core.catalog.files import with_provenance
    from crowdsource_core.unwise.tile import fit_tile

    fitted = fit_tile(coadds, settings, args.psf_dir, threads=args.threads, keep_images=bool(args.residuals))
    record = {"software_version": __version__, "psf": psf, "fit": asdict(settings)} | astrometry_provenance(
        args.astrometry
    )
    save_catalog(with_provenance(fitted.table, record), args.out)
    if args.residuals:
        from flows.products.residuals import write_residuals

        write_residuals(args.residuals, coadds, fitted)
    print(f"{args.out}: {counted(len(fitted.table), 'source')}")
    for band, model in psf.items():
        print(f"{band} PSF: {model}")
    return 0
