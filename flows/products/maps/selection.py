"""The selection function."""

import os

import numpy as np
from numpy.typing import ArrayLike, NDArray

from crowdsource_core.catalog.bands import BLUE, leading_bands
from crowdsource_core.errors import InputError
from flows.products.maps.files import current_completeness
from flows.products.maps.tallies import pixel_of
from flows.store.run_folder import RunFolder


def detection_chance(
    run: str | os.PathLike[str], ra: ArrayLike, dec: ArrayLike, magnitude: ArrayLike, band: str = BLUE
) -> NDArray[np.float64]:
    """The chance that an unmasked star has a row in a run's catalog.

    Args:
        run: A run folder with artificial stars.
        ra, dec, magnitude: Degrees and Vega magnitudes, as numbers or arrays that broadcast together.
        band: That of the magnitudes.

    Returns:
        Chances from 0 to 1; NaN where the run cannot tell.

    Example:
        >>> detection_chance("run", 150.5, 2.27, [15, 23]).round().tolist()
        [1.0, 0.0]
    """
    folder, band = RunFolder(run), band.lower()
    if band not in (bands := folder.plan()["settings"]["bands"]):
        raise InputError(f"{folder.path}: has no band {band!r}, only {' and '.join(bands)}")
    if band not in (tested := leading_bands(bands)):
        raise InputError(
            f"{folder.path}: artificial stars test only {' and '.join(tested)}; see the map depth_{band}"
        )
    ra, dec, magnitude = np.broadcast_arrays(*(np.asarray(each, float) for each in (ra, dec, magnitude)))
    if (np.abs(dec) > 90).any():
        raise InputError("positions need a Dec between -90 and 90 degrees")
    if (completeness := current_completeness(folder, band)) is None:
        remedy = folder.command("rerun", "--artificial-stars")
        raise InputError(f"{folder.path}: has no artificial stars; {remedy} adds them")
    chance, known = np.full(ra.shape, np.nan), np.isfinite(ra + dec)
    chance[known] = completeness.chance(pixel_of(ra[known], dec[known]), magnitude[known])
    return chance[()]
