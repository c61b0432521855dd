"""The groups in turn, from the sharpest. Each measures the sources of those before it, and adds its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.fit import FitResult
from crowdsource_core.fit.model.large_galaxy import LargeGalaxy
from crowdsource_core.fit.model.shapes import major_sigma
from crowdsource_core.fit.priors.known import Known, mapped_galaxies

from .groups import WHOLLY_SEEN, Group, known_of, snr_of
from .joint_search import faint_sources

_WIDER = 1.5


class GroupFit(NamedTuple):
    group: Group
    result: FitResult
    """Its column `row` says which of all the sources each is."""
    later: FitResult | None = None
    """A second fit, with only the rows of the sources that later groups added or reshaped."""

    @property
    def parts(self) -> list[FitResult]:
        return [self.result, self.later] if self.later else [self.result]

    @property
    def columns(self) -> Columns:
        return {
            name: np.concatenate([part.columns[name] for part in self.parts]) for name in self.result.columns
        }


class AllFits(NamedTuple):
    fits: list[GroupFit]
    known: Known
    """Every source, in the plane."""
    finder: Array
    """For each source, the fit that gave its place and its shape; −1 if none did."""
    kept: Array
    """All the sources but those that proved to be pieces of a galaxy."""


def fit_in_turn(groups: Sequence[Group], priors: Known | None, threads: int) -> AllFits:
    """Any `priors` are the first sources, and then the sources that later groups add need no measuring."""
    fits, galaxies, known = list[GroupFit](), list[LargeGalaxy](), priors
    finder, best = np.full(len(priors or ()), -1), np.zeros(len(priors or ()))
    pieces = np.zeros(0, np.intp)
    for number, group in enumerate(groups):
        group = group if known is None else group.aligned(known, is_given=priors is not None)
        result = group.fit(known, galaxies, threads)
        columns, seen = result.columns, known_of(result.columns).mapped(group.to_plane)
        row = columns["row"].copy()
        row[is_new := row < 0] = len(finder) + np.arange(np.sum(row < 0))
        known = seen if known is None else known + seen[is_new]
        finder = np.append(finder, np.full(is_new.sum(), number))
        best = np.pad(best, (0, is_new.sum()))

        found = [galaxy for galaxy in result.galaxies if not galaxy.is_held]
        is_wider = major_sigma(seen.sources) > _WIDER * major_sigma(known.sources)[row]
        is_better = is_wider & columns["is_drawn"] & ~known.is_distinct[row] & (snr_of(columns) > best[row])
        grown = (
            (_rows_of(found, columns) | is_better) & ~is_new & (row >= len(priors or ()))
        )  # others saw only its core
        shaped = (row < len(priors or ())) & columns["extended"] & ~known.sources.extended[row]
        shaped &= best[row] < WHOLLY_SEEN  # or a sharper image has shown that prior to be a point
        known = known.with_rows(row[shaped], known[row[shaped]].shaped_as(seen[shaped]))
        best[row] = np.maximum(best[row], snr_of(columns))
        known, finder[row[grown]] = known.with_rows(row[grown], seen[grown]), number
        known = known.seen_at(np.bincount(row, np.nan_to_num(columns["snr_joint"]), len(known)))
        galaxies += mapped_galaxies(found, group.to_plane)
        pieces = np.union1d(pieces, inside := _inside(known, row[grown]))
        fits = [_without(fit, np.append(row[grown], inside)) for fit in fits]
        fits.append(GroupFit(group, replace(result, columns=columns | {"row": row})))
    assert known is not None
    if priors is None and len(fits) > 1:
        known += faint_sources([fit[:2] for fit in fits], known)
        finder = np.pad(finder, (0, len(known) - len(finder)), constant_values=-1)
        fits = [_completed(fit, known, galaxies, threads) for fit in fits]
    is_seen = np.zeros(len(known), bool)
    for columns in (fit.columns for fit in fits):
        is_seen[columns["row"]] |= snr_of(columns) > groups[0].settings.threshold
    return AllFits(fits, known, finder, np.delete(np.arange(len(known)), pieces[~is_seen[pieces]]))


def _inside(known: Known, galaxies: Array) -> Array:
    """The faint sources that may be pieces of some galaxies."""
    sources = known.sources
    places = np.nan_to_num(np.column_stack([sources.x, sources.y]))
    near = KDTree(places).query_ball_point(places[galaxies], 3 * major_sigma(sources)[galaxies])
    rows = np.setdiff1d(np.concatenate([[], *near]).astype(np.intp), galaxies)
    return rows[~known.is_distinct[rows]]


def _rows_of(galaxies: Sequence[LargeGalaxy], columns: Columns) -> Array:
    is_near = [galaxy.distance(columns["x"], columns["y"]) < 0.5 for galaxy in galaxies]
    return np.any(is_near, axis=0) & np.isfinite(columns["bulge_fraction"]).any(1)


def _without(fit: GroupFit, rows: Array) -> GroupFit:
    return GroupFit(fit.group, _only(fit.result, ~np.isin(fit.result.columns["row"], rows)))


def _only(result: FitResult, kept: Array) -> FitResult:
    return replace(result, columns={name: values[kept] for name, values in result.columns.items()})


def _completed(fit: GroupFit, known: Known, galaxies: Sequence[LargeGalaxy], threads: int) -> GroupFit:
    """The fit with the sources that later groups added. Its own rows and its images stay as they are."""
    group, columns = fit.group, fit.result.columns
    missing = np.setdiff1d(np.flatnonzero(group.sees(known)), columns["row"])
    if not len(missing):
        return fit
    again = group.fit(known, galaxies, threads)
    return fit._replace(later=_only(again, np.isin(again.columns["row"], missing)))
