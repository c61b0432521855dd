"""`crowdsource show`: a picture of one place in a run, and its nearest row in words."""

import os
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crowdsource_core.catalog.columns import GALAXY_SHAPE
from crowdsource_core.catalog.flags import FLAG_RULES
from crowdsource_core.catalog.magnitudes import to_magnitude
from crowdsource_core.catalog.tables import is_clean, to_astropy
from crowdsource_core.errors import InputError
from crowdsource_core.imaging.pictures import draw_fit
from crowdsource_core.io.outputs import save_picture
from crowdsource_core.unwise.coadds.epochs import load_full_depth, open_epochs, root_of
from crowdsource_core.unwise.coadds.reading import Coadds, load_coadds
from crowdsource_core.unwise.coadds.stacking import Stack
from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC, TileFrame
from crowdsource_core.unwise.grid.tiles import primary_tile, tiles_in_cone
from crowdsource_core.unwise.images import prepare_tile
from crowdsource_core.unwise.redrawing import redraw
from flows.products.histories import plot_light_curve, track
from flows.store.recipe import Recipe
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import frame_of, read_tile

_ARCMIN_RANGE = 0.2, 20.0
_POINT, _GALAXY, _NEAREST, _PLACE = "#1b9e77", "#d95f02", "#e7298a", "#1f78ff"


def show_place(
    run: str | os.PathLike[str], ra: float, dec: float, out: str | os.PathLike[str], arcmin: float = 2.5
) -> str:
    """Draw the data, the model and the residual around a place, and return a description of the nearest row.

    Args:
        run: The run folder.
        ra, dec: The place, in degrees.
        out: A .png, .pdf or .svg file.
        arcmin: The side of the picture.

    Example:
        >>> "nmgy" in show_place("run", 150.5, 2.27, "place.png")
        True
    """
    if not _ARCMIN_RANGE[0] <= arcmin <= _ARCMIN_RANGE[1]:
        raise InputError("the picture's side must be from {:g} to {:g} arcminutes".format(*_ARCMIN_RANGE))
    folder = RunFolder(run)
    recipe, (frame, table) = Recipe.of_run(folder), _tile_at(folder, ra, dec)
    place = complex(*frame.to_pixel(ra, dec))
    distance = np.abs(table["x"].value + 1j * table["y"].value - place)
    nearest = table[[distance.argmin()]] if len(table) else None
    figure = _picture(recipe, frame, table, place, nearest, round(arcmin * 30 / PIXEL_ARCSEC))
    figure.suptitle(f"RA {ra:.5f}, Dec {dec:+.5f}, in pixels of {frame.tile}", fontsize=11)
    save_picture(figure, out, dpi=110)
    if nearest is None:
        return f"{frame.tile} has no sources"
    return "\n".join(_in_words(nearest, distance.min() * PIXEL_ARCSEC, recipe.bands))


def _tile_at(folder: RunFolder, ra: float, dec: float) -> tuple[TileFrame, Table]:
    """The primary tile if it is done, or else another that shows the place."""
    owner = str(primary_tile(ra, dec))
    for tile in sorted(tiles_in_cone(ra, dec, 0), key=lambda tile: tile != owner):
        if folder.table(tile).exists():
            frame = frame_of(tile, table := read_tile(folder, tile))
            if frame.contains(*frame.to_pixel(ra, dec)):
                return frame, to_astropy(table)
    cause = "is outside the cutout of" if folder.table(owner).exists() else "has no table for its tile,"
    raise InputError(f"{folder.path}: RA {ra:g}, Dec {dec:g} {cause} {owner}")


def _full_depth(recipe: Recipe, tile: str) -> Coadds:
    if not recipe.epochs:
        return load_coadds(recipe.coadds, tile, recipe.bands)
    if deep := load_full_depth(root_of(recipe.coadds), tile, recipe.bands):
        return deep
    stack = Stack()
    for coadds in open_epochs(recipe.coadds, tile, recipe.bands, recipe.epochs)[0]:
        stack.add(coadds)
    return stack.coadds()


def _picture(
    recipe: Recipe, frame: TileFrame, table: Table, place: complex, nearest: Table | None, reach: int
) -> Figure:
    images = prepare_tile(_full_depth(recipe, frame.tile))
    if max(abs(images.frame.x0 - frame.x0), abs(images.frame.y0 - frame.y0)) > 0.5:
        raise InputError(f"{recipe.coadds}: its coadds of {frame.tile} are no longer those that were fitted")
    down, across = (
        slice(max(round(middle) - reach, 0), min(round(middle) + reach + 1, side))
        for middle, side in zip((place.imag, place.real), images.frame.shape, strict=True)
    )
    rows = {name: table[name].value for name in ("x", "y", "extended", *GALAXY_SHAPE)}
    rows["flux_model"] = np.column_stack([table[f"flux_model_{band}"].value for band in recipe.bands])
    model, sky = redraw(images, rows, (down, across), recipe.fit, recipe.psf_dir)
    data, weight = images.image[:, down, across], images.weight[:, down, across]
    scale = np.sqrt([np.median(band[band > 0]) if band.any() else 0 for band in weight])[:, None, None]

    has_epochs = nearest is not None and "lightcurve_mjd" in table.colnames
    heights = [3.2 * len(recipe.bands), *[3.0] * has_epochs]
    figure = Figure((10.6, sum(heights) + 0.4), layout="constrained")
    parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    residual = np.where(weight > 0, data, np.nan) - model - sky
    panels = draw_fit(parts[0], model * scale, residual * scale, recipe.bands, (across.start, down.start))
    for axes in panels[:, 1]:
        _mark_rows(axes, table)
    for axes in panels.ravel():
        _mark_place(axes, place, nearest)
    parts[0].legend(
        *panels[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    if has_epochs and nearest is not None:
        curve, motion = parts[1].subplots(1, 2, width_ratios=[2.2, 1])
        plot_light_curve(curve, nearest[0], recipe.bands)
        _plot_track(motion, nearest[0], frame)
    return figure


def _mark_rows(axes: Axes, table: Table) -> None:
    axes.set_autoscale_on(False)
    for label, chosen, marker, colour in (
        ("point", ~table["extended"], "+", _POINT),
        ("galaxy", table["extended"], "x", _GALAXY),
    ):
        axes.plot(table["x"][chosen], table["y"][chosen], marker, color=colour, markersize=5, label=label)


def _mark_place(axes: Axes, place: complex, nearest: Table | None) -> None:
    axes.set_autoscale_on(False)
    hollow: dict[str, Any] = {"linestyle": "", "fillstyle": "none"}
    axes.plot(place.real, place.imag, marker="s", color=_PLACE, markersize=22, label="the place", **hollow)
    if nearest is not None:
        axes.plot(
            nearest["x"],
            nearest["y"],
            marker="o",
            color=_NEAREST,
            markersize=15,
            label="nearest row",
            **hollow,
        )


def _plot_track(axes: Axes, source: Any, frame: TileFrame) -> None:
    mjds = source["lightcurve_mjd"][np.isfinite(source["lightcurve_mjd"])]
    if len(mjds) and np.isfinite(source["pmra"]):
        for dates, style in (
            (np.linspace(mjds.min(), mjds.max(), 500), "-"),
            (mjds, "."),
            (mjds[[mjds.argmax()]], "*"),
        ):
            x, y = track(source, frame, dates)
            axes.plot(
                (x - source["x"]) * PIXEL_ARCSEC,
                (y - source["y"]) * PIXEL_ARCSEC,
                style,
                color=_NEAREST,
                linewidth=0.7,
            )
    axes.set(xlabel="x (″)", ylabel="y (″)")
    axes.set_aspect("equal", "datalim")
    axes.set_title(f"Its fitted track, to the star\n{_motion(source)[0]}", fontsize=8)


def _motion(source: Any) -> list[str]:
    def measured(name: str) -> str:
        return f"{name} {source[name]:.0f} ± {source[f'd{name}']:.0f}"

    return [f"{measured('pmra')}, {measured('pmdec')} mas/yr", f"{measured('parallax')} mas"]


def _in_words(row: Table, arcsec: float, bands: tuple[str, ...]) -> list[str]:
    source = row[0]
    kind = f"a galaxy of radius {source['radius']:.1f}″" if source["extended"] else "a point"
    place = f"RA {source['ra']:.6f}, Dec {source['dec']:+.6f}"
    lines = [
        f"{source['unwise_objid']}, {arcsec:.1f}″ away at {place}: {kind}"
        + ("" if source["primary"] else ", which another tile owns")
    ]
    if "pmra" in row.colnames:
        behaviour = "transient" if source["transient"] else "variable" if source["variable"] else "steady"
        lines.append(f"  {', '.join(_motion(source))}; {behaviour}")
    for band in bands:
        flux, error = source[f"flux_model_{band}"], source[f"dflux_model_{band}"]
        magnitude = f" = {to_magnitude(flux):.2f} mag" if flux > 0 else ""
        verdict = "clean" if is_clean(row, band)[0] else "not in the clean sample"
        lines.append(f"  {band.upper()}: {flux:,.1f} ± {error:,.1f} nmgy{magnitude}; {verdict}")
        flags = [
            f"    {rule.flag.name}: {rule.meaning}"
            for column, rules in FLAG_RULES.items()
            for rule in rules
            if source[f"{column}_{band}"] & rule.flag.value
        ]
        lines += flags or ["    no flags"]
    return lines
