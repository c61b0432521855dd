"""Pairing the bands of the epochs by date. The archive numbers each band's epochs from its own frames."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from crowdsource_core.io.headers import number, to_header

from .reading import Coadds

BY_BAND = "image", "invvar", "n_m", "n_u"
_POSSIBLE_MJD = 15021, 88069  # 1900 to 2100, for which the Earth's place is known
_SAME_VISIT = 5  # days between the middles of two bands' frames, or else half of the longer span
_LONGEST_WAIT = 5  # epochs that a band waits in memory for the others; then it stands alone


def mjd_ranges(coadds: Coadds) -> np.ndarray:
    return header_mjds(coadds.headers)


def header_mjds(cards: Sequence[str]) -> np.ndarray:
    """The first and the last MJD of each band; NaN if its header does not say."""
    mjds = np.array(list(map(_stated_mjds, cards)))
    return np.where((mjds > _POSSIBLE_MJD[0]) & (mjds < _POSSIBLE_MJD[1]), mjds, np.nan)


@lru_cache(maxsize=16)  # pairing the bands asks several times, and astropy is slow to parse a header
def _stated_mjds(cards: str) -> tuple[float, float]:
    header = to_header(cards)
    return number(header.get("MJDMIN")), number(header.get("MJDMAX"))


def mean_mjd(ranges: np.ndarray) -> float:
    """The mean date of the bands that have dates."""
    middles = ranges.mean(1)
    return float(np.nanmean(middles)) if np.isfinite(middles).any() else np.nan


def by_visit(epochs: Iterable[Coadds]) -> Iterator[Coadds]:
    """The epochs with each band beside those of its own visit. A visit has the number of its first band."""
    waiting: dict[int, deque[Coadds]] = {}
    for coadds in epochs:
        present = [band for band, cards in enumerate(coadds.headers) if cards]
        waiting = waiting or {band: deque() for band in range(len(coadds.bands))}
        is_undated = np.isnan(mjd_ranges(coadds)[present]).any()
        is_whole = len(present) == len(waiting) and all(_are_one(coadds, 0, coadds, band) for band in present)
        if is_undated or (is_whole and not any(waiting.values())):
            yield coadds
            continue
        for band in present:
            waiting[band].append(coadds)
        while all(waiting.values()) or max(map(len, waiting.values())) > _LONGEST_WAIT:
            yield _earliest(waiting)
    while any(waiting.values()):
        yield _earliest(waiting)


def _are_one(first: Coadds, band: int, second: Coadds, other: int) -> bool:
    """Whether two bands are of one visit, on one cutout."""
    ranges = np.array([mjd_ranges(first)[band], mjd_ranges(second)[other]])
    is_near = np.ptp(ranges.mean(1)) <= max(_SAME_VISIT, np.ptp(ranges, axis=1).max() / 2)
    return bool(is_near) and first.frame == second.frame


def _earliest(waiting: dict[int, deque[Coadds]]) -> Coadds:
    """Take the earliest band that waits, and any others of its visit."""
    heads = {band: queue[0] for band, queue in waiting.items() if queue}
    first = min(heads, key=lambda band: mjd_ranges(heads[band])[band].mean())
    parts = {
        band: waiting[band].popleft()
        for band, each in heads.items()
        if _are_one(heads[first], first, each, band)
    }
    leader = parts[min(parts)]
    planes: dict[str, Any] = {}
    for name in BY_BAND:
        blank = np.zeros_like(getattr(leader, name)[0])
        planes[name] = np.array(
            [getattr(parts[band], name)[band] if band in parts else blank for band in waiting]
        )
    return replace(
        leader,
        **planes,
        mask=np.bitwise_or.reduce([each.mask for each in parts.values()]),
        headers=tuple(parts[band].headers[band] if band in parts else "" for band in waiting),
        warnings=tuple(dict.fromkeys(message for each in parts.values() for message in each.warnings)),
    )
