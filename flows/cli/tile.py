"""`crowdsource tile`: one tile in this process, with no cluster."""

import argparse
import os
from dataclasses import asdict
from pathlib import Path

from crowdsource_core import __version__
from crowdsource_core.errors import InputError
from flows.cli.options import (
    Subparsers,
    add_command,
    add_epoch_option,
    add_fit_options,
    count,
    fit_bands,
    fit_settings,
)


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "tile", tile)
    parser.add_argument("tile", type=str.lower, metavar="ID", help="such as 1497p015")
    parser.add_argument("--coadds", required=True, metavar="BASE", help="folder or URL of the unWISE coadds")
    parser.add_argument("--out", type=Path, required=True, metavar="CATALOG", help="a .parquet or .fits file")
    parser.add_argument(
        "--residuals", type=Path, metavar="FILE", help="also write model, sky and residual (.fits)"
    )
    parser.add_argument("--threads", type=count, metavar="N", help="default: one a core")
    add_epoch_option(parser)
    add_fit_options(parser)


def tile(args: argparse.Namespace) -> int:
    """Fit one tile in this process, with no cluster."""
    from crowdsource_core.unwise.coadds import read_coadds
    from crowdsource_core.unwise.psf_models import psf_provenance

    _check_output(args.out, ".parquet", ".fits")
    if args.residuals:
        _check_output(args.residuals, ".fits")
        if args.residuals.resolve() == args.out.resolve():
            raise InputError(f"{args.out}: named for both the catalog and the residuals")
    bands, settings = fit_bands(args), fit_settings(args)
    psf = psf_provenance(args.psf_dir, bands)
    coadds = read_coadds(args.coadds, args.tile, bands, epoch=args.epoch)

    from crowdsource_core.unwise.catalog import with_provenance, write_catalog
    from crowdsource_core.unwise.tile import fit_tile

    threads = args.threads or available_cores()
    fitted = fit_tile(coadds, settings, args.psf_dir, threads=threads, keep_images=bool(args.residuals))
    args.out.parent.mkdir(parents=True, exist_ok=True)
    record = {"software_version": __version__, "psf": psf, "fit": asdict(settings)}
    write_catalog(with_provenance(fitted.table, record), args.out)
    if args.residuals:
        from flows.residuals import write_residuals

        write_residuals(args.residuals, coadds, fitted)
    print(f"{args.out}: {len(fitted.table):,} sources")
    for band, model in psf.items():
        print(f"{band} PSF: {model}")
    return 0


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _check_output(path: Path, *endings: str) -> None:
    """Before the fit, so that a slip costs no time."""
    from crowdsource_core.unwise.coadd_files import is_coadd_name

    if path.suffix not in endings:
        raise InputError(f"{path}: the name must end in {' or '.join(endings)}")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    for fault, cause in (
        (path.is_dir(), "it is a folder"),
        (not folder.is_dir(), f"{folder} is not a folder"),
        (not os.access(folder, os.W_OK), f"{folder} is read-only"),
        (path.exists() and is_coadd_name(path.name), "it is a coadd"),
    ):
        if fault:
            raise InputError(f"{path}: cannot be written ({cause})")
