"""Finding a tile's files among the layouts and spellings that people keep them in."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from crowdsource_core.errors import InputError
from crowdsource_core.io.archives import read_members
from crowdsource_core.io.file_versions import is_recording, read_recorded
from crowdsource_core.io.fits_image import FitsImage, decode_image, read_image
from crowdsource_core.io.links import check_links
from crowdsource_core.io.remote_errors import Forbidden
from crowdsource_core.limits import LONGEST_COADD_SIDE

from .files import (
    MASK,
    Base,
    NoCoadd,
    epoch_of,
    full_depth_bases,
    is_archive,
    is_coadd_name,
    is_remote,
    local_epochs,
    places_of,
    root_of,
    tile_folders,
)

Reader = Callable[[str], Any]
_LARGEST_FILE = 2**28  # bytes; no coadd has more, and a larger file is refused without being read


class _Place(NamedTuple):
    """One way to keep a file."""

    base: int
    """Which of the file's possible bases."""
    layout: int
    compression: str


# Each miss at a server is a request, so for each server and kind of file the last hit is tried first.
_habits: dict[tuple[str, str], _Place] = {}


@dataclass
class Series:
    """What the epochs of one tile at a server have shown so far, which later ones are taken to follow."""

    image_places: dict[str, _Place] = field(default_factory=dict)
    """By the folder that holds the epochs."""
    masks: dict[str, FitsImage | None] = field(default_factory=dict)
    """By location, for those outside the epochs' own folders."""


class TileFiles:
    """Finds each of a tile's files in the first base that has it, or in that base's folder `fulldepth`."""

    def __init__(
        self, base: Base, tile: str, series: Series | None = None, read: Reader | None = None
    ) -> None:
        """`read` gives what `find` returns for a location, and nothing if no file is there."""
        places, series = list(places_of(base)), series or Series()
        if epoch_of(base) is None:
            inner = (full_depth_bases(place)[0] for place in places_of(base))
            places += [
                each for each in inner if each not in places and (is_remote(each) or Path(each).is_dir())
            ]
        self._all = [_FilesInBase(place, tile, series, read or _read_if_present) for place in places]
        self._named = self._all[: len(places_of(base))]
        self._holders: dict[str, _FilesInBase] = {}

    def find(self, ending: str) -> FitsImage | None:
        # Each miss at a server is a dozen requests, so the one with a band's image is asked first.
        holder = self._holder(ending)
        likely = [each for each in self._all if holder in (None, each) or not each.is_remote]
        if holder and (ending == MASK and epoch_of(holder.base) is not None):
            likely = [holder]  # an epoch's own mask comes before any of the full depth
        for each in dict.fromkeys([*likely, *self._named]):
            if image := each.find(ending):
                self._holders.setdefault(ending[:2], each)
                return image
        return None

    def missing(self, ending: str) -> str:
        """The message for a file that `find` did not."""
        nearest = self._holder(ending) or next(iter(self._holders.values()), self._all[0])
        others = [each.base for each in self._named if each is not nearest] * (len(self._named) > 1)
        return nearest.missing(ending) + f", nor in {' or '.join(others)}" * bool(others)

    def lacks_image(self, band: str) -> InputError:
        """The error for an absent image. Other files of its band show that it was lost, and not left out."""
        message = self.missing(f"{band}-img-m.fits")
        is_refused = any(each.forbidden for each in self._named)
        return InputError(message) if self.has_files(band) else NoCoadd(message, band, is_refused=is_refused)

    def has_files(self, band: str) -> bool:
        return any(each.has_files(band) for each in self._all)

    def _holder(self, ending: str) -> "_FilesInBase | None":
        """Where the image that belongs with a file was found."""
        return next(iter(self._holders.values()), None) if ending == MASK else self._holders.get(ending[:2])


class _FilesInBase:
    """Finds a tile's files under one base, in as few requests as it can."""

    def __init__(self, base: str, tile: str, series: Series, read: Reader) -> None:
        self._reader = read
        self.base, self._tile, self._series, self.is_remote = base, tile, series, is_remote(base)
        self._layouts = tile_folders(tile)
        self._layout: int | None = None
        self._root = str(root_of(base))
        self._known_image_place = series.image_places.get(self._root) if self._root != base else None
        self.forbidden: set[str] = set()

    def find(self, ending: str) -> FitsImage | None:
        name, bases = self._name(ending).removesuffix(".gz"), self._bases(ending)
        if is_archive(self.base):
            return self._unpack(name)
        refusal, says_absent = None, False
        for place in self._places(ending):
            location = f"{bases[place.base]}/{self._layouts[place.layout]}{name}{place.compression}"
            try:
                image = self._read(location, is_shared=place.base > 0)
            except Forbidden as error:
                if place.base == 0:  # the other bases are guesses, and may be closed to us
                    refusal = refusal or error
                continue
            if image:
                self._remember(ending, place)
                return image
            says_absent |= place.base == 0
        if refusal and says_absent:  # this server has another word for a file that it lacks
            raise refusal
        if refusal:
            self.forbidden.add(ending)
        return None

    def missing(self, ending: str) -> str:
        """The message for a file that `find` did not."""
        has_epochs = "img" in ending and not self.is_remote and bool(local_epochs(self.base))
        hint = " (the folder has epochs: choose among them with --epoch or --epochs)" * has_epochs
        hint += ", or access denied: HTTP 403" * (ending in self.forbidden)
        return f"{self._likeliest_folder()}{self._name(ending)}: no such file{hint}"

    def has_files(self, band: str) -> bool:
        """Whether a folder holds any file of a band. A server gives no listing."""
        folders = [] if self.is_remote else [Path(self.base, layout) for layout in self._layouts]
        return any(any(folder.glob(self._name(f"{band}-*.fits*"))) for folder in folders)

    @cached_property
    def _members(self) -> dict[str, bytes]:
        return read_members(Path(self.base), lambda name: is_coadd_name(name) and self._name("") in name)

    def _unpack(self, name: str) -> FitsImage | None:
        for spelling in (name, f"{name}.gz", f"{name}.fz"):
            if spelling in self._members:
                return decode_image(f"{self.base}/{spelling}", self._members[spelling], LONGEST_COADD_SIDE)
        return None

    def _places(self, ending: str) -> list[_Place]:
        """The likeliest first."""
        if "img" in ending and self._known_image_place:
            return [self._known_image_place]
        usual = ".gz" if ending.endswith(".gz") else ""
        habit = _habits.get(self._topic(ending), _Place(0, 0, usual))
        layout = habit.layout if self._layout is None else self._layout
        choices = range(len(self._bases(ending))), range(3), dict.fromkeys([usual, "", ".gz", ".fz"])
        places = [_Place(*each) for each in product(*choices)]
        if self.is_remote and self._layout is not None:  # a server keeps a tile's files together
            places = [place for place in places if place.base or place.layout == layout]
        return sorted(
            places,
            key=lambda place: (
                place.base != habit.base,
                place.base,
                place.layout != (habit.layout if 0 < place.base == habit.base else layout),
                place.layout,
                place.compression != habit.compression,
            ),
        )

    def _remember(self, ending: str, place: _Place) -> None:
        if place.base == 0:
            self._layout = place.layout
        if self.is_remote:
            _habits[self._topic(ending)] = place
            if "img" in ending:
                self._series.image_places[self._root] = place

    def _read(self, location: str, is_shared: bool) -> FitsImage | None:
        if not is_shared:
            return self._reader(location)
        if location not in self._series.masks:
            self._series.masks[location] = None  # which stands if it is refused
            self._series.masks[location] = self._reader(location)
        return self._series.masks[location]

    def _name(self, ending: str) -> str:
        return f"unwise-{self._tile}-{ending}"

    def _likeliest_folder(self) -> str:
        folders = [f"{self.base}/{layout}" for layout in self._layouts]
        if is_archive(self.base):
            return folders[-1]
        if self.is_remote or self._layout is not None:
            return folders[self._layout or 0]
        if not Path(self.base).is_dir():
            raise NoCoadd(f"{self.base}: no such folder of coadds")
        return next((f for f in folders if any(Path(f).glob(f"unwise-{self._tile}-*"))), folders[0])

    def _bases(self, ending: str) -> list[str]:
        """The folders in which a file is sought. An epoch shares the full-depth mask."""
        if ending != MASK:
            return [self.base]
        if epoch_of(self.base) is None:
            return [self.base, f"{self.base}/fulldepth"]
        return [self.base, *full_depth_bases(self.base.rpartition("/")[0])]

    def _topic(self, ending: str) -> tuple[str, str]:
        """The key under which a habit of naming is remembered. A base's epochs and bands share it."""
        return re.sub(r"/e\d{3}$", "/e", self.base), re.sub(r"^w\d-", "", ending)


def _read_if_present(location: str) -> FitsImage | None:
    decode = partial(decode_image, location, longest=LONGEST_COADD_SIDE)
    try:
        if is_recording() and (is_remote(location) or Path(location).stat().st_size < _LARGEST_FILE):
            return read_recorded(location, decode)
        if is_remote(location):
            from crowdsource_core.io.remote import download

            return download(location, decode)
        return read_image(Path(location), longest=LONGEST_COADD_SIDE)
    except (FileNotFoundError, NotADirectoryError):
        if not is_remote(location):
            check_links(Path(location))
        return None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"{location}: {error.strerror}") from None
