"""The time-resolved coadds of a tile, an epoch at a time."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from crowdsource_core.catalog.bands import bands_with_epochs
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.headers import number, to_header

from .atlas import ATLAS, listed_epochs
from .files import (
    LAST_EPOCH,
    NoCoadd,
    epoch_base,
    epoch_of,
    full_depth_bases,
    is_remote,
    local_epochs,
    tile_folders,
)
from .reading import Coadds, load_coadds
from .search import Series, TileFiles

Epochs = Literal["all"] | Sequence[int]

_POSSIBLE_MJD = 15021, 88069  # 1900 to 2100, for which the Earth's place is known
_LONGEST_GAP = 12  # epochs in a row that a server may lack; it gives no listing
_BY_BAND = ("image", "invvar", "n_m", "n_u")


def open_epochs(
    base: str, tile: str, bands: Sequence[str], epochs: Epochs
) -> tuple[Iterator[Coadds], Coadds | None]:
    """The epochs, which are read as they are asked for, and the full-depth coadds if there are any."""
    chosen, timed = chosen_epochs(epochs), bands_with_epochs(bands)
    if (deep := load_full_depth(root_of(base), tile, bands)) is None and len(timed) < len(bands):
        untimed = " and ".join(band for band in bands if band not in timed)
        raise InputError(
            f"{base}: no full-depth coadds of {tile} are in or beside it, and {untimed} have no others"
        )
    return each_epoch(root_of(base), tile, timed, chosen), deep


def chosen_epochs(epochs: Epochs) -> list[int] | None:
    """The epochs that were asked for, in order; None for all."""
    if (isinstance(epochs, str) and epochs != "all") or not len(epochs):
        raise InputError(f'epochs must be "all" or a list of numbers, not {epochs!r}')
    return None if isinstance(epochs, str) else sorted(set(epochs))


def parse_epochs(text: str) -> Epochs:
    """The epochs in "all", or in a list such as 0,4-9."""
    if text.strip().lower() == "all":
        return "all"
    ranges = [
        re.fullmatch(r"\s*e?(\d{1,3})\s*(?:[-–]\s*e?(\d{1,3})\s*)?", part)
        for part in re.split("[,;]", text.lower())
    ]
    if not all(ranges):
        raise InputError(f"{text!r} is not all, nor a list of epochs such as 0,4-9")
    ends = [(int(found[1]), int(found[2] or found[1])) for found in ranges if found]
    if any(first > last for first, last in ends):
        raise InputError(f"{text!r} has a range that runs backwards")
    return [epoch for first, last in ends for epoch in range(first, last + 1)]


def count_epochs(base: str, tile: str, epochs: Epochs) -> int:
    """The number of epochs, as far as it is known before any is read: a server with no atlas gives 0."""
    if chosen := chosen_epochs(epochs):
        return len(chosen)
    if is_remote(root := root_of(base)):
        return len(listed_epochs(root, tile) or ())
    layouts = tile_folders(tile)
    folders = (Path(epoch_base(root, epoch)) for epoch in local_epochs(root))
    return sum(
        any(any(folder.glob(f"{each}unwise-{tile}-w?-img-m.*")) for each in layouts) for folder in folders
    )


def root_of(base: str) -> str:
    """The folder that holds the epochs, given that or one of them."""
    return base if epoch_of(base) is None else base.rpartition("/")[0]


def each_epoch(base: str, tile: str, bands: Sequence[str], epochs: Sequence[int] | None) -> Iterator[Coadds]:
    """The named epochs, or else all that the tile has. A band that an epoch lacks has no weight there."""
    series, last = Series(), None
    if epochs is not None:
        yield from (_load_any_bands(epoch_base(base, epoch), tile, bands, series) for epoch in epochs)
        return
    atlas = listed_epochs(base, tile) or {}
    candidates = (atlas or range(LAST_EPOCH + 1)) if is_remote(base) else {*atlas, *local_epochs(base)}
    for epoch in sorted(candidates):
        folder, listed = epoch_base(base, epoch), [band for band in bands if band in atlas.get(epoch, ())]
        if is_remote(base) and not atlas and epoch > (last or 0) + _LONGEST_GAP:
            break
        coadds, sought = None, listed if is_remote(base) and atlas else bands
        with suppress(NoCoadd):
            coadds = _load_any_bands(folder, tile, bands, series, sought) if sought else None
        for message in _absences(folder, tile, listed, coadds):
            warnings.warn(message, InputWarning, stacklevel=2)
        if coadds:
            last = epoch
            yield coadds
    if last is None:
        raise InputError(f"{base}: no epoch of {tile} (expected folders such as e000/{tile[:3]}/{tile}/)")


def _absences(folder: str, tile: str, listed: Sequence[str], coadds: Coadds | None) -> Iterator[str]:
    """Warnings of lost epochs. Not every tile has every epoch, so only the atlas or an empty folder tells."""
    found = (
        [band for band, cards in zip(coadds.bands, coadds.headers, strict=True) if cards] if coadds else []
    )
    for band in listed:
        if band not in found:
            yield f"{folder}/…/unwise-{tile}-{band}-img-m.fits: no such file, though {ATLAS} lists it"
    if not (coadds or listed or is_remote(folder)):
        for own in (Path(folder, each) for each in tile_folders(tile) if each):
            if own.is_dir() and not any(own.glob("unwise-*-img-m.*")):
                yield f"{own}: holds no image, so the epoch is left out"


def load_full_depth(base: str, tile: str, bands: Sequence[str]) -> Coadds | None:
    """The full-depth coadds that lie in or beside a folder of epochs, if any. A part of them is an error."""
    for place in full_depth_bases(base):
        try:
            return load_coadds(place, tile, bands)
        except NoCoadd as error:
            files = TileFiles(place, tile)
            others = [band for band in bands if error.band not in (band, None)]
            if any(files.has_files(band) or files.find(f"{band}-img-m.fits") for band in others):
                raise
    return None


def mjd_ranges(coadds: Coadds) -> np.ndarray:
    """The first and the last MJD of each band; NaN if its header does not say."""
    headers = map(to_header, coadds.headers)
    mjds = np.array([[number(header.get(key)) for key in ("MJDMIN", "MJDMAX")] for header in headers])
    return np.where((mjds > _POSSIBLE_MJD[0]) & (mjds < _POSSIBLE_MJD[1]), mjds, np.nan)


def mean_mjd(ranges: np.ndarray) -> float:
    """The mean date of the bands that have dates."""
    middles = ranges.mean(1)
    return float(np.nanmean(middles)) if np.isfinite(middles).any() else np.nan


def _load_any_bands(
    base: str, tile: str, bands: Sequence[str], series: Series, present: Sequence[str] | None = None
) -> Coadds:
    present = present or bands
    try:
        coadds = load_coadds(base, tile, present, series)
    except NoCoadd as error:
        if not (others := [band for band in present if error.band not in (band, None)]):
            raise
        coadds = load_coadds(base, tile, others, series)
    if len(coadds.bands) == len(bands):
        return coadds
    return _with_blank_bands(coadds, bands, bands.index(coadds.bands[0]))


def _with_blank_bands(coadds: Coadds, bands: Sequence[str], place: int) -> Coadds:
    padding = (place, len(bands) - place - 1), (0, 0), (0, 0)
    planes: dict[str, Any] = {name: np.pad(getattr(coadds, name), padding) for name in _BY_BAND}
    headers = tuple(coadds.headers[0] if band in coadds.bands else "" for band in bands)
    return replace(coadds, bands=tuple(bands), headers=headers, **planes)
