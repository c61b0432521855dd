"""The demo's picture of a run over epochs: a brown dwarf on its track, and a variable's light curve."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BLUE, RED
from crowdsource_core.catalog.tables import is_clean
from crowdsource_core.io.outputs import save_picture
from crowdsource_core.unwise.coadds.reading import read_coadds
from crowdsource_core.unwise.grid.motions import PIXEL_MAS, north
from flows.products.histories import plot_light_curve, track, years_of
from flows.products.reading import Run

_STILLS = 4
_RADIUS = 12  # pixels


def write_showcase(run: Run, path: Path) -> list[str]:
    """Draw a mover and a variable of the run, and return a line about each."""
    tables = [run.tile(tile) for tile in run.tiles]
    dwarf, variable = _best(tables, _red_and_fast), _best(tables, _clearly_varying)
    motion = np.hypot(dwarf["pmra"], dwarf["pmdec"])
    lines = [
        f"A brown dwarf moves {motion:,.0f} ± {dwarf['dpmra']:.0f} mas a year,"
        f" with a parallax of {dwarf['parallax']:.0f} ± {dwarf['dparallax']:.0f} mas",
        f"A star of {BLUE.upper()} = {variable[f'mag_model_{BLUE}']:.1f} varies",
    ]
    figure = Figure((11, 6), layout="constrained")
    above, below = figure.subfigures(2, 1, squeeze=False)[:, 0]
    epochs = np.linspace(0, (dwarf["lightcurve_epoch"] >= 0).sum() - 1, _STILLS).round().astype(int)
    for axes, index in zip(above.subplots(1, _STILLS), epochs, strict=True):
        _still(axes, run, dwarf, index)
    plot_light_curve(below.add_subplot(), variable, run.bands)
    for part, line, source in zip((above, below), lines, (dwarf, variable), strict=True):
        part.suptitle(f"{line} ({source['unwise_objid']})", fontsize=11)
    save_picture(figure, path, dpi=100)
    return lines


def _best(tables: list[Table], merit: Callable[[Table], NDArray]) -> Any:
    merits = [np.nan_to_num(np.asarray(merit(table))) for table in tables]
    index = int(np.argmax([each.max(initial=-1) for each in merits]))
    return tables[index][int(merits[index].argmax())]


def _red_and_fast(table: Table) -> NDArray:
    is_red = is_clean(table, RED) & (table[f"flux_{RED}"] > 3 * table[f"flux_{BLUE}"])
    return is_red * (table["pmra"].value ** 2 + table["pmdec"].value ** 2) / table["dpmra"].value


def _clearly_varying(table: Table) -> NDArray:
    return is_clean(table) * ~table["transient"] * table[f"rchi2_curve_{BLUE}"]


def _still(axes: Axes, run: Run, source: Any, index: int) -> None:
    """Draw one epoch in the redder band, with the whole track and the place on it."""
    mjds, epoch = source["lightcurve_mjd"], int(source["lightcurve_epoch"][index])
    coadds = read_coadds(run.settings["coadds"], source["coadd_id"], [RED], epoch=epoch)
    noise, peak = float(np.median(coadds.invvar)) ** -0.5, source[f"flux_{RED}"] / 10
    axes.imshow(coadds.image[0], "gray_r", vmin=-2 * noise, vmax=max(peak, 6 * noise), origin="lower")
    x, y = source["x"], source["y"]
    for dates, style in ((np.linspace(np.nanmin(mjds), np.nanmax(mjds), 400), "-"), (mjds[[index]], "o")):
        shift = track(source, dates) * north(coadds.frame, x, y) / PIXEL_MAS
        axes.plot(x + shift.real, y + shift.imag, style, color="#f28e2b", lw=1, ms=20, fillstyle="none")
    axes.set(xlim=(x - _RADIUS, x + _RADIUS), ylim=(y - _RADIUS, y + _RADIUS), xticks=[], yticks=[])
    axes.set_title(f"{RED.upper()}, {years_of(mjds[index]):.1f}", fontsize=10)
