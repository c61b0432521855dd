"""The time-resolved coadds of a tile, an epoch at a time."""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from crowdsource_core.catalog.bands import bands_with_epochs
from crowdsource_core.errors import InputError

from .atlas import listed_epochs
from .files import (
    FULL_DEPTH,
    LAST_EPOCH,
    Base,
    NoCoadd,
    epoch_base,
    full_depth_bases,
    is_remote,
    joined,
    local_epochs,
    places_of,
    root_of,
    tile_folders,
)
from .reading import Coadds, load_coadds
from .search import Series, TileFiles
from .visits import BY_BAND, by_visit

Epochs = Literal["all"] | Sequence[int]

T = TypeVar("T")

_LONGEST_GAP = 12  # epochs in a row that a server may lack; it gives no listing


@dataclass(frozen=True)
class EpochReader:
    """Reads the chosen epochs in turn, or else all that the tile has. An absent band has no weight."""

    base: Base
    tile: str
    bands: Sequence[str]
    chosen: Sequence[int] | None
    warnings: list[str] = field(default_factory=list)
    """Of the epochs that may be lost, once all have been read."""

    def __iter__(self) -> Iterator[Coadds]:
        if self.chosen is None:
            return by_visit(self._all())
        series = Series()
        return by_visit(
            _load_any_bands(epoch_base(self.base, each), self.tile, self.bands, series)
            for each in self.chosen
        )

    def _all(self) -> Iterator[Coadds]:
        series = Series()

        def load(folder: Base, sought: Sequence[str], listed: Sequence[str]) -> Coadds | None:
            coadds = None
            try:
                coadds = (
                    _load_any_bands(folder, self.tile, self.bands, series, sought, listed) if sought else None
                )
            except NoCoadd as error:
                if error.is_refused and listed:
                    raise
                refusals.extend([error] * error.is_refused)
            self.warnings.extend(_absences(folder, self.tile, listed, coadds))
            return coadds

        refusals: list[NoCoadd] = []
        last, probed, is_listed = yield from self.walk(load)
        if last is None:
            expected = f"e000/{self.tile[:3]}/{self.tile}/"
            raise (
                refusals[-1]
                if refusals
                else InputError(f"{self.base}: no epoch of {self.tile} (expected folders such as {expected})")
            )
        if unlisted := [place for place in probed if place in series.image_places or not is_listed]:
            cause = "refuses the later ones" if refusals else f"lacks the next {_LONGEST_GAP}"
            self.warnings.append(
                f"{unlisted[0]}: no atlas lists the epochs of {self.tile}, and after e{last:03d} the server"
                f" {cause} (so the series is taken to end there)"
            )

    def walk(
        self, visit: Callable[[Base, Sequence[str], Sequence[str]], T | None]
    ) -> Generator[T, None, tuple[int | None, list[str], bool]]:
        """Visit each folder that may hold an epoch, with the bands to seek and those that an atlas lists.

        It yields what the visits find. It returns the last epoch that had anything, the servers that had to
        be probed, and whether any folder or atlas lists an epoch.
        """
        tile, last, places = self.tile, None, places_of(self.base)
        atlases = {
            place: listed_epochs(place, tile) or {}
            for place in places
            if not place.endswith(f"/{FULL_DEPTH}")
        }
        held = {place: {*atlas, *local_epochs(place)} for place, atlas in atlases.items()}
        probed = [place for place, atlas in atlases.items() if is_remote(place) and not atlas]
        for epoch in range(LAST_EPOCH + 1):
            asked = probed * (epoch <= (last or 0) + _LONGEST_GAP)
            if not (holders := [place for place in atlases if epoch in held[place] or place in asked]):
                continue
            listed = [
                band for band in self.bands if any(band in each.get(epoch, ()) for each in atlases.values())
            ]
            sought = (
                listed if all(is_remote(place) and place not in asked for place in holders) else self.bands
            )
            if found := visit(epoch_base(joined([*holders, *places]), epoch), sought, listed):
                last = epoch
                yield found
        return last, probed, any(held.values())


def open_epochs(
    base: Base, tile: str, bands: Sequence[str], epochs: Epochs
) -> tuple[EpochReader, Coadds | None]:
    """The epochs, which are read as they are asked for, and the full-depth coadds if there are any."""
    chosen, timed = chosen_epochs(epochs), bands_with_epochs(bands)
    if (deep := load_full_depth(root_of(base), tile, bands)) is None and len(timed) < len(bands):
        untimed = " and ".join(band for band in bands if band not in timed)
        raise InputError(
            f"{base}: no full-depth coadds of {tile} are in or beside it, and {untimed} have no others"
        )
    return EpochReader(root_of(base), tile, timed, chosen), deep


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


def count_epochs(base: Base, tile: str, epochs: Epochs) -> int:
    """The number of epochs, as far as it is known before any is read: a server with no atlas gives 0."""
    if chosen := chosen_epochs(epochs):
        return len(chosen)
    found: set[int] = set()
    for root in places_of(root_of(base)):
        if is_remote(root):
            found |= set(listed_epochs(root, tile) or ())
        for epoch in local_epochs(root):
            images = (
                Path(f"{root}/e{epoch:03d}").glob(f"{each}unwise-{tile}-w?-img-m.*")
                for each in tile_folders(tile)
            )
            found |= {epoch} if any(map(any, images)) else set()
    return len(found)


def _absences(base: Base, tile: str, listed: Sequence[str], coadds: Coadds | None) -> Iterator[str]:
    """Warnings of lost epochs. Not every tile has every epoch, so only the atlas or an empty folder tells."""
    found = (
        [band for band, cards in zip(coadds.bands, coadds.headers, strict=True) if cards] if coadds else []
    )
    folder = places_of(base)[0]
    for band in listed:
        if band not in found:
            yield f"{folder}/…/unwise-{tile}-{band}-img-m.fits: no such file, though the atlas lists it"
    if not (coadds or listed or is_remote(folder)):
        for own in (Path(folder, each) for each in tile_folders(tile) if each):
            if own.is_dir() and not any(own.glob("unwise-*-img-m.*")):
                yield f"{own}: holds no image, so the epoch is left out"


def full_depth_candidates(base: Base) -> Sequence[Base]:
    """Where the full-depth coadds may be. Bases that are named come before any guess."""
    if len(places := places_of(base)) == 1:
        return full_depth_bases(places[0])
    guesses = (each for place in places for each in full_depth_bases(place))
    return [base, joined(each for each in guesses if is_remote(each) or Path(each).exists())]


def load_full_depth(base: Base, tile: str, bands: Sequence[str]) -> Coadds | None:
    """The full-depth coadds that lie in or beside a folder of epochs, if any. A part of them is an error."""
    places = places_of(base)
    for place in full_depth_candidates(base):
        try:
            return load_coadds(place, tile, bands)
        except NoCoadd as error:
            files = TileFiles(place, tile)
            others = [band for band in bands if error.band not in (band, None)]
            if (len(places) == 1 or place is not base) and any(
                files.has_files(band) or files.find(f"{band}-img-m.fits") for band in others
            ):
                raise
    return None


def _load_any_bands(
    base: Base,
    tile: str,
    bands: Sequence[str],
    series: Series,
    present: Sequence[str] | None = None,
    listed: Sequence[str] = (),
) -> Coadds:
    """An epoch in those of the bands that it has. One that an atlas has `listed` must not be refused."""
    present = present or bands
    try:
        coadds = load_coadds(base, tile, present, series)
    except NoCoadd as error:
        others = [band for band in present if error.band not in (band, None)]
        if not others or (error.is_refused and error.band in listed):
            raise
        coadds = load_coadds(base, tile, others, series)
    if len(coadds.bands) == len(bands):
        return coadds
    place = bands.index(coadds.bands[0])
    padding = (place, len(bands) - place - 1), (0, 0), (0, 0)
    planes: dict[str, Any] = {name: np.pad(getattr(coadds, name), padding) for name in BY_BAND}
    headers = tuple(coadds.headers[0] if band in coadds.bands else "" for band in bands)
    return replace(coadds, bands=tuple(bands), headers=headers, **planes)
