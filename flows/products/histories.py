"""Plots of one source's light curve and track, from its row in a catalog of epochs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BANDS, bands_with_epochs
from crowdsource_core.unwise.grid.frame import TileFrame
from crowdsource_core.unwise.grid.motions import J2000_MJD, PIXEL_MAS, YEAR_DAYS, north, parallax_factors


def years_of(mjd: NDArray) -> NDArray:
    return 2000 + (mjd - J2000_MJD) / YEAR_DAYS


def plot_light_curve(axes: Axes, source: Any, bands: Sequence[str]) -> None:
    for band in bands_with_epochs(bands):
        flux, error = (source[f"lightcurve_{name}_{band}"] for name in ("flux", "dflux"))
        years, colour = years_of(source["lightcurve_mjd"]), BANDS[band].plot_colour
        axes.errorbar(
            years, flux, error, fmt="o", color=colour, label=band.upper(), markersize=3, linewidth=1
        )
    axes.set(xlabel="year", ylabel="flux (nanomaggies)")
    axes.locator_params("x", integer=True, nbins=6)
    axes.legend(frameon=False, fontsize=8)


def track(source: Any, frame: TileFrame, mjds: NDArray) -> tuple[NDArray, NDArray]:
    """The x and y of a source at some dates, by its motion and its parallax."""
    x, y = np.array(frame.to_pixel(source["ra"], source["dec"]))
    motion = (
        (source["pmdec"] + 1j * source["pmra"]) * north(frame, x, y) * (mjds - source["ref_mjd"]) / YEAR_DAYS
    )
    shift = (motion + source["parallax"] * parallax_factors(frame, x, y, mjds)) / PIXEL_MAS
    return x + shift.real, y + shift.imag
