"""`time_resolved_atlas.fits`, which spares a reader from asking a server for every epoch that might exist."""

import io
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.errors import InputError

from .files import is_remote

ATLAS = "time_resolved_atlas.fits"


def listed_epochs(base: str, tile: str) -> dict[int, set[str]] | None:
    """The bands of each epoch of a tile; None if the base has no atlas, or the tile is not in it."""
    url = f"{base}/{ATLAS}"
    if not is_remote(base):
        return _epochs_in(url, tile, Path(url).read_bytes()) if Path(url).is_file() else None
    from crowdsource_core.io.remote import download
    from crowdsource_core.io.remote_errors import Forbidden

    try:
        return download(url, partial(_epochs_in, url, tile))
    except (FileNotFoundError, Forbidden):
        return None


def _epochs_in(name: str, tile: str, content: bytes) -> dict[int, set[str]] | None:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as hdus:
            rows = hdus[1].data
            masks = np.array(rows["epoch_bitmask"][rows["coadd_id"] == tile], int)
    except (OSError, ValueError, TypeError, KeyError, IndexError, AttributeError):
        raise InputError(f"{name}: not an atlas of epochs (a table of coadd_id and epoch_bitmask)") from None
    if not len(masks):
        return None
    return {
        epoch: {
            name for name, band in BANDS.items() if band.atlas_bit is not None and mask >> band.atlas_bit & 1
        }
        for epoch, mask in enumerate(np.atleast_1d(masks[0]))
        if mask
    }
