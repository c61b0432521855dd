"""Showing one place or one row."""

import os
from pathlib import Path

from crowdsource_core.catalog.bands import bands_with_epochs
from crowdsource_core.errors import InputError
from crowdsource_core.io.outputs import BLINK, save_picture, written_output
from crowdsource_core.unwise.coadds.files import GivenBase
from flows.products.show.catalogs import Catalog, Place, open_catalog
from flows.products.show.epochs import blink_of
from flows.products.show.evidence import check_side, gather_evidence
from flows.products.show.picture import picture_of
from flows.products.show.words import in_words

File = str | os.PathLike[str]


def show_place(
    run: File,
    ra: float,
    dec: float,
    out: File,
    arcmin: float = 2.5,
    *,
    coadds: GivenBase | None = None,
    blink: File | None = None,
) -> str:
    """Draw the data, the model and the residual around a place, and return a description of the nearest row.

    Args:
        run: The run folder, or a catalog of `crowdsource tile`.
        ra, dec: The place, in degrees.
        out: A .png, .pdf or .svg file.
        arcmin: The side of the picture.
        coadds: Where the coadds are. A run knows, unless they have moved.
        blink: A .gif file for an animation of the epochs.

    Example:
        >>> "nmgy" in show_place("run", 150.5, 2.27, "place.png")
        True
    """
    catalog = open_catalog(run, coadds)
    return _show(catalog, catalog.at(ra, dec), out, arcmin, blink)


def show_source(
    run: File,
    unwise_objid: str,
    out: File,
    arcmin: float = 2.5,
    *,
    coadds: GivenBase | None = None,
    blink: File | None = None,
) -> str:
    """`show_place`, at the row with an id.

    Example:
        >>> show_source("run", "1497p015w1w2o0000003", "source.png")[:20]
        '1497p015w1w2o0000003'
    """
    catalog = open_catalog(run, coadds)
    return _show(catalog, catalog.named(unwise_objid.strip().lower()), out, arcmin, blink)


def _show(catalog: Catalog, place: Place, out: File, arcmin: float, blink: File | None) -> str:
    check_side(arcmin)
    if blink and not catalog.recipe.epochs:
        raise InputError(f"{catalog.path}: was fitted without --epochs, so there is nothing to blink")
    evidence = next(gather_evidence(catalog, [place], arcmin))
    save_picture(picture_of(evidence), out, dpi=110)
    if blink and evidence.stamps:
        with written_output(Path(blink), BLINK) as partial:
            partial.write_bytes(blink_of(evidence.stamps, bands_with_epochs(evidence.bands)))
    return in_words(evidence)
