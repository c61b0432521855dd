"""The atlas of epochs, which spares a reader from asking a server for every epoch that might exist."""

import io
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.errors import InputError

from .files import is_remote

ATLAS = "time_resolved_atlas.fits"


def listed_epochs(place: str, tile: str) -> dict[int, set[str]] | None:
    """The bands of each epoch of a tile; None if the base has no atlas, or the tile is not in it."""
    if not is_remote(place):
        found = sorted(Path(place).glob("time_resolved*atlas.fits"), key=lambda each: each.name != ATLAS)
        return _epochs_in(str(found[0]), tile, found[0].read_bytes()) if found else None
    from crowdsource_core.io.remote import download
    from crowdsource_core.io.remote_errors import Forbidden

    public = f"time_resolved_{place.rpartition('/')[2]}-atlas.fits"
    for name in (ATLAS, public):
        with suppress(FileNotFoundError, Forbidden):
            return download(f"{place}/{name}", partial(_epochs_in, f"{place}/{name}", tile))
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
