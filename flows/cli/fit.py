"""`crowdsource fit`: any FITS images."""

import argparse
from pathlib import Path
from typing import Any

from crowdsource_core.io.text import counted
from flows.cli.options import (
    Subparsers,
    add_catalog_option,
    add_command,
    add_detection_options,
    add_threads_option,
    fit_changes,
    names,
)
from flows.cli.outputs import check_outputs

_KNOWN = "invvar", "sigma", "psf", "fwhm", "oversampling", "saturation", "mask", "zero_point"


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "fit", fit)
    parser.add_argument(
        "images", nargs="+", metavar="IMAGE", help="FITS images or cubes; IMAGE[SCI] picks an HDU"
    )
    add_catalog_option(parser)
    parser.add_argument(
        "--residuals", type=Path, metavar="FILE", help="also write model, sky and residual (.fits)"
    )
    parser.add_argument("--picture", type=Path, metavar="FILE", help="also draw them (.png, .pdf or .svg)")
    parser.add_argument(
        "--bands", type=names, metavar="A,B", help="each image's band (default: its survey's, or b1,b2,…)"
    )
    parser.add_argument("--priors", metavar="TABLE", help="measure these positions, and give no other rows")
    parser.add_argument(
        "--apertures", type=_radii, metavar="R,R", help="also sum in circles of these arcseconds"
    )
    add_threads_option(parser)

    known = parser.add_argument_group("what is known, for each image or for all; the rest is measured")
    noise, shape = known.add_mutually_exclusive_group(), known.add_mutually_exclusive_group()
    noise.add_argument("--invvar", nargs="+", type=_file_or_number, metavar="F", help="inverse variance maps")
    noise.add_argument("--sigma", nargs="+", type=_file_or_number, metavar="F", help="1σ maps, or numbers")
    shape.add_argument("--psf", nargs="+", metavar="F", help="PSF images, grids or PSFEx models")
    shape.add_argument("--fwhm", nargs="+", type=float, metavar="PX", help="rough widths of the stars")
    known.add_argument("--oversampling", nargs="+", type=float, metavar="N", help="PSF pixels across a pixel")
    known.add_argument(
        "--saturation", nargs="+", type=float, metavar="LEVEL", help="default: the header's SATURATE"
    )
    known.add_argument("--mask", nargs="+", metavar="F", help="images that are 0 at the good pixels")
    known.add_argument("--zero-point", nargs="+", type=float, metavar="M", help="magnitude of a unit flux")
    add_detection_options(parser.add_argument_group("the fit"))


def fit(args: argparse.Namespace) -> int:
    """Fit FITS images on any grids, measuring their noise and PSF if need be."""
    from crowdsource_core.fit import FitSettings

    known = {name: getattr(args, name) for name in _KNOWN}
    inputs = [
        name
        for each in (args.images, [args.priors], *known.values())
        for name in each or ()
        if isinstance(name, str)
    ]
    check_outputs({"catalog": args.out, "residuals": args.residuals, "picture": args.picture}, inputs)
    settings = FitSettings.preset(args.preset or "default", **fit_changes(args))

    from crowdsource_core.catalog.files import write_catalog
    from crowdsource_core.catalog.provenance import provenance_of
    from crowdsource_core.imaging import fit_images

    fitted = fit_images(
        args.images,
        **known,
        bands=args.bands,
        priors=args.priors,
        apertures=args.apertures,
        settings=settings,
        threads=args.threads,
    )
    write_catalog(fitted.table, args.out)
    if args.residuals:
        fitted.write_images(args.residuals)
    if args.picture:
        fitted.write_picture(args.picture)
    print(f"{args.out}: {counted(len(fitted.table), 'source')}")
    for band, learnt in provenance_of(fitted.table.schema)["bands"].items():
        is_calibrated = fitted.table.schema.field(f"flux_{band}").metadata[b"unit"] == b"nmgy"
        unit = "nanomaggies" if is_calibrated else "the image's units"
        if "zero_point" in learnt and not is_calibrated:
            system = f" {learnt['system']}" if learnt["system"] else ""
            unit += (
                f", with a zero point of {learnt['zero_point']:.3f}{system} from {learnt['zero_point_from']}"
            )
        print(f"{band}: {_describe(learnt)}; fluxes in {unit}")
        for each in learnt.get("exposures", ()):
            print(f"{band}, {each['file']}: {_describe(each)}; fluxes times {each['flux_scale']:.4g}")
    return 0


def _describe(learnt: dict[str, Any]) -> str:
    noise = learnt["noise"] + (", correlated" if learnt["correlated"] else "")
    if learnt["sigma"] and not learnt["correlated"]:
        noise += f", {learnt['sigma']:.3g} a pixel"
    parts = [f"PSF {learnt['psf']}, FWHM {learnt['fwhm']:.2f} px", f"noise {noise}"]
    if learnt["extensions"]:
        parts.insert(0, f"with its {' and '.join(learnt['extensions'])}")
    if "offset" in learnt:
        (x, y), stars = learnt["offset"], counted(learnt["offset_stars"], "source")
        parts.append(f"offset {x:+.2f}, {y:+.2f} ± {learnt['offset_error']:.2f} px, from {stars}")
    if learnt["survey"] == "unWISE":
        parts.insert(0, f"a cutout of {learnt['survey']}, with that survey's model of the noise")
    return "; ".join(parts)


def _radii(text: str) -> list[float]:
    try:
        return list(map(float, names(text)))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of radii such as 2,5,30") from None


def _file_or_number(text: str) -> str | float:
    try:
        return text if Path(text).exists() else float(text)
    except ValueError:
        return text
