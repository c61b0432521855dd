"""Completeness and reliability: the catalogs against a reference.

`catalogs` is always the joint catalog under "joint", and each single-band catalog under its band.
"""

from collections.abc import Mapping

import numpy as np
from astropy.table import Table, vstack
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BLUE, DEFAULT_BANDS, RED
from crowdsource_core.validation import binning
from crowdsource_core.validation.binning import FEW_SOURCES, MAGNITUDE_EDGES, fraction, magnitude
from crowdsource_core.validation.cuts import Cuts, signal_to_noise
from crowdsource_core.validation.matching import displaced, nearest_within

Catalogs = Mapping[str, Table]

_MAP_EDGES = {"magnitude": np.linspace(12, 21, 19), "colour": np.linspace(-0.5, 4, 19)}


def mark_recovered(reference: Table, catalogs: Catalogs, cuts: Cuts, *, check_flux: bool) -> Table:
    """The reference with a `found_*` column for each catalog, and `by_chance` for the joint one."""

    def found(sources: Table, catalog: Table) -> NDArray[np.bool_]:
        rows = nearest_within(sources, catalog, cuts.match_radius)
        matched = rows >= 0
        if check_flux:
            matched[matched] = _flux_error(sources[matched], catalog[rows[matched]]) < cuts.flux_tolerance
        return matched

    marked = reference.copy()
    for name, catalog in catalogs.items():
        marked[f"found_{name}"] = found(reference, catalog)
    marked["by_chance"] = found(displaced(reference), catalogs["joint"])
    return marked


def completeness(marked: Table) -> Table:
    """The share of the clean reference sources that each fit recovers, by band and reference magnitude."""
    parts = []
    for band in DEFAULT_BANDS:
        sources = marked[marked[f"clean_{band}"]]
        magnitudes = magnitude(sources, band)
        total = binning.count(magnitudes)
        part = Table({"band": [band] * len(total), "magnitude": binning.centres(MAGNITUDE_EDGES), "n": total})
        for name, column in {
            "single": f"found_{band}",
            "joint": "found_joint",
            "chance": "by_chance",
        }.items():
            part[name] = fraction(binning.count(magnitudes[sources[column]]), total)
        parts.append(part[total > 0])
    return vstack(parts)


def completeness_by_colour(marked: Table) -> Table:
    """The same by W1 magnitude and W1−W2, where `single` is a recovery by either single-band fit."""
    sources = marked[marked[f"clean_{BLUE}"] & marked[f"clean_{RED}"]]

    def count(sources: Table) -> NDArray[np.intp]:
        return binning.count_in_plane(magnitude(sources, BLUE), binning.colour(sources), *_MAP_EDGES.values())

    table = binning.plane(**_MAP_EDGES)
    table["n"] = count(sources)
    table["single"] = fraction(count(sources[sources[f"found_{BLUE}"] | sources[f"found_{RED}"]]), table["n"])
    table["joint"] = fraction(count(sources[sources["found_joint"]]), table["n"])
    table["difference"] = table["joint"] - table["single"]
    return table


def depth(table: Table, band: str, fit: str) -> float | None:
    """The magnitude at which `completeness` falls to a half, if it is seen to."""
    rows = table[(table["band"] == band) & (table["n"] >= FEW_SOURCES)]
    # Of several crossings, take the one with the most completeness before it and the least after.
    complete_bins = int(np.argmax(np.cumsum([0, *(rows[fit] - 0.5)])))
    if complete_bins in (0, len(rows)):
        return None
    fainter_first = rows[[complete_bins, complete_bins - 1]]
    return float(np.interp(0.5, fainter_first[fit], fainter_first["magnitude"]))


def reliability(catalogs: Catalogs, reference: Table, cuts: Cuts) -> Table:
    """The share of trusted sources that the reference has too, by band, fit and measured magnitude."""
    parts = []
    for band in DEFAULT_BANDS:
        real = reference[reference[f"flux_{band}"] > 0]  # flagged or not: a poorly measured source is real
        for fit, catalog in (("single", catalogs[band]), ("joint", catalogs["joint"])):
            sources = catalog[cuts.trusted(catalog, band)]
            magnitudes = magnitude(sources, band)
            total = binning.count(magnitudes)
            labels = {"band": [band] * len(total), "fit": [fit] * len(total)}
            part = Table({**labels, "magnitude": binning.centres(MAGNITUDE_EDGES), "n": total})
            for name, positions in (("reliability", sources), ("chance", displaced(sources))):
                matched = nearest_within(positions, real, cuts.match_radius) >= 0
                part[name] = fraction(binning.count(magnitudes[matched]), total)
            parts.append(part[total > 0])
    return vstack(parts)


def overall_reliability(table: Table, band: str, fit: str, column: str = "reliability") -> float | None:
    rows = table[(table["band"] == band) & (table["fit"] == fit)]
    return float(np.average(rows[column], weights=rows["n"])) if len(rows) else None


def new_sources(catalogs: Catalogs, cuts: Cuts) -> Table:
    """The joint sources that both single-band fits missed, rather than deblended differently."""
    joint = catalogs["joint"]
    known = [nearest_within(joint, catalogs[band], cuts.new_source_radius) >= 0 for band in DEFAULT_BANDS]
    return joint[~np.any(known, axis=0)]


def _flux_error(truth: Table, measured: Table) -> NDArray[np.float64]:
    """The error in magnitudes, in the band where the measurement is most significant."""
    bands = [band for band in DEFAULT_BANDS if f"flux_{band}" in measured.colnames]
    whole = Table({f"flux_{band}": measured[f"flux_model_{band}"] for band in bands})
    errors = [np.abs(magnitude(whole, band) - magnitude(truth, band)) for band in bands]
    return np.choose(np.argmax([signal_to_noise(measured, band) for band in bands], axis=0), errors)
