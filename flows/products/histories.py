"""Plots of one source's light curve and track, from its row in a catalog of epochs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BANDS, bands_with_epochs
from crowdsource_core.catalog.tables import LIMIT_SIGMAS
from crowdsource_core.unwise.grid.motions import J2000_MJD, PIXEL_MAS, YEAR_DAYS, sun_shifts

DETECTED = 2
"""Sigma; a smaller flux is shown as a limit."""
_TRACK = "#e7298a"


def years_of(mjd: NDArray) -> NDArray:
    return 2000 + (mjd - J2000_MJD) / YEAR_DAYS


def plot_light_curve(axes: Axes, source: Any, bands: Sequence[str]) -> None:
    years = years_of(source["lightcurve_mjd"])
    for band in bands_with_epochs(bands):
        flux, error = (source[f"lightcurve_{name}_{band}"] for name in ("flux", "dflux"))
        style: dict[str, Any] = {"color": BANDS[band].plot_colour, "markersize": 3, "linewidth": 1}
        seen, unseen = flux >= DETECTED * error, flux < DETECTED * error
        axes.errorbar(years[seen], flux[seen], error[seen], fmt="o", label=band.upper(), **style)
        if unseen.any():
            style |= {"markersize": 5, "fillstyle": "none", "label": f"{band.upper()}, {LIMIT_SIGMAS}σ limit"}
            axes.plot(years[unseen], LIMIT_SIGMAS * error[unseen], "v", **style)
    axes.set(xlabel="year", ylabel="flux (nanomaggies)")
    axes.locator_params("x", integer=True, nbins=6)
    axes.legend(frameon=False, fontsize=8)


def plot_track(east: Axes, north: Axes, source: Any) -> None:
    """The measured places as points, and the fitted motion and parallax as a line."""
    mjds = source["lightcurve_mjd"]
    dates = np.linspace(np.fmin.reduce(mjds), np.fmax.reduce(mjds), 500)
    model = track(source, dates) / 1000
    for axes, label, name, line in ((east, "east", "dra", model.imag), (north, "north", "ddec", model.real)):
        axes.plot(years_of(dates), line, color=_TRACK, linewidth=1, label="fitted")
        if f"lightcurve_{name}" in source.colnames:
            place, error = source[f"lightcurve_{name}"], source[f"lightcurve_{name}_error"]
            known = error < PIXEL_MAS  # else the epoch did not see the source
            style: dict[str, Any] = {"fmt": "ko", "markersize": 2.5, "linewidth": 0.7, "label": "measured"}
            axes.errorbar(years_of(mjds[known]), place[known] / 1000, error[known] / 1000, **style)
        axes.set(ylabel=f"{label} (″)")
    north.set(xlabel="year")
    north.legend(frameon=False, fontsize=8, ncols=2)


def track(source: Any, mjds: NDArray) -> NDArray:
    """Where its motion and its parallax put a source at some dates, in mas, as north + i east."""
    motion = (source["pmdec"] + 1j * source["pmra"]) * (mjds - source["ref_mjd"]) / YEAR_DAYS
    return motion + source["parallax"] * sun_shifts(source["ra"], source["dec"], mjds)
