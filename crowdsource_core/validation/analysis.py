"""The paper's validation: fit tiles jointly and band by band, and compare the catalogs."""

import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from crowdsource_core.catalog.bands import DEFAULT_BANDS
from crowdsource_core.catalog.columns import FLUX_RADIUS
from crowdsource_core.catalog.flags import InfoFlag, masked_as
from crowdsource_core.errors import InputError
from crowdsource_core.fit import FitSettings
from crowdsource_core.unwise.coadds.reading import Coadds, read_coadds
from crowdsource_core.unwise.grid.frame import TileFrame
from crowdsource_core.unwise.grid.tiles import is_primary
from crowdsource_core.unwise.psf.coadd import coadd_psf
from crowdsource_core.unwise.psf.models import psf_provenance
from crowdsource_core.unwise.tile import fit_tile
from crowdsource_core.validation import comparison, plots, recovery
from crowdsource_core.validation.artificial import add_stars
from crowdsource_core.validation.cuts import Cuts
from crowdsource_core.validation.matching import Footprint, displaced, nearest_within
from crowdsource_core.validation.recovery import Catalogs
from crowdsource_core.validation.results import Validation
from crowdsource_core.validation.simulation.sky import distance_inside

_BAND_COLUMNS = ("flux", "flux_model", "dflux", "sky", "flags_unwise", "flags_info")
_FITS = ("single", "joint")


def validate(
    base: str | os.PathLike[str],
    tiles: Sequence[str],
    reference: Table | None = None,
    *,
    settings: FitSettings | None = None,
    psf_dir: Path | None = None,
    cuts: Cuts | None = None,
    rounds: int = 1,
    seed: int = 1,
    threads: int = 1,
    progress: Callable[[str], None] = lambda message: None,
) -> Validation:
    """Measure completeness and reliability, by fitting tiles both jointly and band by band.

    Args:
        base: The folder, archive or URL of the coadds.
        tiles: Their ids.
        reference: A deeper catalog, from `read_reference`. Without one, completeness comes from artificial
            stars, and reliability is left out.
        cuts: What counts as a match and as a detection.
        rounds, seed: The number of sets of artificial stars, each fitted in turn, and their seed.
        progress: Is called with a line about each step.
        settings: How to fit; by default `FitSettings()`.
        psf_dir: A folder of the official PSF models; by default the built-in ones are used.
        threads: How many subregions to fit at once.

    Example:
        >>> result = validate("coadds", ["1497p015"], read_reference("deeper.parquet"))
        >>> result.summary["reliability"]["w1"]["joint"] > 0.9
        True
    """
    tiles, cuts = list(dict.fromkeys(tiles)), cuts or Cuts()
    if not tiles or rounds < 1 or seed < 0:
        raise InputError("validation needs a tile, at least one round, and a seed that is not negative")
    inputs = {"tiles": tiles, "psf": psf_provenance(psf_dir, DEFAULT_BANDS), "cuts": asdict(cuts)}
    fit = partial(_fit_three_ways, settings=settings or FitSettings(), psf_dir=psf_dir, threads=threads)
    rng = np.random.default_rng(seed)

    fitted, sought = [], []
    for tile in tiles:
        coadds = read_coadds(base, tile)
        if reference is not None:
            sought.append(_findable(reference, coadds))
            if not len(sought[-1]):
                raise InputError(f"the reference table has no source in the primary region of tile {tile}")
        progress(f"{tile}: fitting jointly and band by band")
        fitted.append(_primary_rows(fit(coadds), coadds.frame, reference))
        for number in range(rounds if reference is None else 0):
            progress(f"{tile}: fitting with artificial stars, round {number + 1} of {rounds}")
            with_stars, stars = add_stars(coadds, psf_dir, rng)
            sought.append(
                recovery.mark_recovered(_findable(stars, coadds), fit(with_stars), cuts, check_flux=True)
            )

    catalogs = {name: vstack([one_tile[name] for one_tile in fitted]) for name in fitted[0]}
    marked = vstack(sought)
    if reference is not None:
        marked = recovery.mark_recovered(marked, catalogs, cuts, check_flux=False)
    result = _analyse(catalogs, marked, reference, _psf_areas(coadds.frame, psf_dir), cuts)
    return replace(result, summary=inputs | result.summary)


def _analyse(
    catalogs: Catalogs, marked: Table, reference: Table | None, psf_areas: dict[str, float], cuts: Cuts
) -> Validation:
    """All the tables and figures; `marked` is from `recovery.mark_recovered`."""
    flux_pairs = comparison.flux_pairs(catalogs, psf_areas, cuts)
    colour_pairs = comparison.colour_pairs(catalogs, cuts)
    tables = {
        "completeness": recovery.completeness(marked),
        "completeness_by_colour": recovery.completeness_by_colour(marked),
        "flux_difference": comparison.flux_difference(flux_pairs),
        "colour_difference": comparison.colour_difference(colour_pairs),
        "count_difference": comparison.count_difference(catalogs, cuts),
    }
    figures = {
        "completeness": plots.completeness(tables["completeness"]),
        "completeness_by_colour": plots.completeness_by_colour(tables["completeness_by_colour"]),
        "flux_difference": plots.flux_difference(tables["flux_difference"], flux_pairs),
        "colour_difference": plots.colour_difference(tables["colour_difference"], colour_pairs),
        "count_difference": plots.count_difference(tables["count_difference"]),
    }
    new = recovery.new_sources(catalogs, cuts)
    summary = {
        "reference": "artificial stars" if reference is None else "table",
        "reference_sources": len(marked),
        "sources": {name: len(catalog) for name, catalog in catalogs.items()},
        "new_sources": len(new),
        "depth": _by_band_and_fit(recovery.depth, tables["completeness"]),
        "reliability": None,
        "reliability_by_chance": None,
        "new_sources_confirmed": None,
    }
    if reference is not None:
        covered = {name: catalog[catalog["in_footprint"]] for name, catalog in catalogs.items()}
        tables["reliability"] = recovery.reliability(covered, reference, cuts)
        figures["reliability"] = plots.reliability(tables["reliability"])
        for key, column in (("reliability", "reliability"), ("reliability_by_chance", "chance")):
            overall = partial(recovery.overall_reliability, column=column)
            summary[key] = _by_band_and_fit(overall, tables["reliability"])
        summary["new_sources_confirmed"] = _confirmed(new[new["in_footprint"]], reference, cuts)
    return Validation(summary, tables, figures)


def _fit_three_ways(coadds: Coadds, settings: FitSettings, psf_dir: Path | None, threads: int) -> Catalogs:
    def catalog(coadds: Coadds, settings: FitSettings) -> Table:
        table = fit_tile(coadds, settings, psf_dir, threads).table
        names = [
            "ra",
            "dec",
            "primary",
            *(f"{name}_{band}" for band in coadds.bands for name in _BAND_COLUMNS),
        ]
        return Table({name: table[name].to_numpy() for name in names})

    catalogs = {"joint": catalog(coadds, settings)}
    colourless = replace(settings, band_weights=None, colours=())
    for i, band in enumerate(coadds.bands):
        planes = {name: getattr(coadds, name)[i : i + 1] for name in ("image", "invvar", "n_m", "n_u")}
        catalogs[band] = catalog(replace(coadds, bands=(band,), **planes), colourless)
    return catalogs


def _primary_rows(catalogs: Catalogs, frame: TileFrame, reference: Table | None) -> Catalogs:
    primary = {name: catalog[catalog["primary"]] for name, catalog in catalogs.items()}
    if reference is not None:
        footprint = Footprint(reference, frame)
        for catalog in primary.values():
            catalog["in_footprint"] = footprint.contains(catalog)
    return primary


def _findable(reference: Table, coadds: Coadds) -> Table:
    """The reference sources on the image, in the tile's primary region, and outside large galaxies."""
    x, y = coadds.frame.to_pixel(reference["ra"], reference["dec"])
    on_image = distance_inside(coadds.frame, x, y) > 0
    sources = reference[on_image]
    mask = coadds.mask[np.rint(y[on_image]).astype(int), np.rint(x[on_image]).astype(int)]
    in_galaxy = masked_as(InfoFlag.RESOLVED_GALAXY, DEFAULT_BANDS[0], mask)
    return sources[is_primary(coadds.frame.tile, sources["ra"], sources["dec"]) & ~in_galaxy]


def _psf_areas(frame: TileFrame, psf_dir: Path | None) -> dict[str, float]:
    """Σp / Σp², which turning the PSF leaves as it is: one place serves for all."""
    psfs = {band: coadd_psf(band, frame, 0, 0, FLUX_RADIUS, psf_dir) for band in DEFAULT_BANDS}
    return {band: float(psf.sum() / np.sum(psf**2)) for band, psf in psfs.items()}


def _by_band_and_fit(measure: Callable[[Table, str, str], float | None], table: Table) -> dict[str, Any]:
    return {band: {fit: measure(table, band, fit) for fit in _FITS} for band in DEFAULT_BANDS}


def _confirmed(new: Table, reference: Table, cuts: Cuts) -> dict[str, int]:
    def matches(sources: Table) -> int:
        return int(np.sum(nearest_within(sources, reference, cuts.new_source_radius) >= 0))

    return {"in_footprint": len(new), "matched": matches(new), "by_chance": matches(displaced(new))}
