"""Where the coadd files of a tile are kept."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from crowdsource_core.errors import InputError

MASK = "msk.fits.gz"
PLANE_ENDINGS = "img-m.fits", "invvar-m.fits.gz", "n-m.fits.gz", "n-u.fits.gz"
LAST_EPOCH = 999
FULL_DEPTH = "fulldepth"


class NoCoadd(InputError):
    """The tile has no file of a band in this place; or the request `is_refused` with HTTP 403."""

    def __init__(self, message: str, band: str | None = None, *, is_refused: bool = False) -> None:
        super().__init__(message)
        self.band, self.is_refused = band, is_refused


class Bases(tuple[str, ...]):
    """Several bases. Each file comes from the first that has it."""

    def __str__(self) -> str:
        return " and ".join(self)


Base = str | tuple[str, ...]
GivenBase = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def places_of(base: Base | list[str]) -> tuple[str, ...]:
    return (base,) if isinstance(base, str) else tuple(base)


def joined(places: Iterable[str]) -> Base:
    distinct = Bases(dict.fromkeys(places))
    return distinct[0] if len(distinct) == 1 else distinct


def locate(base: GivenBase) -> Base:
    """A base that means the same in any working directory, and is safe to show and record."""
    if not (listed := [base] if isinstance(base, str | os.PathLike) else list(base)):
        raise InputError("no folder or URL of coadds was named")
    return joined(located(os.fspath(each), "the coadds URL") for each in listed)


def located(place: str, subject: str) -> str:
    if not is_remote(place):
        return str(Path(place).expanduser().resolve())
    if re.search(r"://[^/]*:[^/]*@", place):
        raise InputError(f"{subject} holds a password, which would reach the logs: put it in ~/.netrc")
    return place.rstrip("/")


def is_remote(base: Base) -> bool:
    return any("://" in place for place in places_of(base))


def is_archive(place: str) -> bool:
    return not is_remote(place) and Path(place).is_file()


def tile_folders(tile: str) -> tuple[str, ...]:
    """Where under a base a tile's files may be."""
    return f"{tile[:3]}/{tile}/", f"{tile}/", ""


def is_coadd_name(name: str) -> bool:
    pattern = r"unwise-\d{4}[pm]\d{3}-(w\d-(img|invvar|n)-[mu]|msk)\.fits(\.gz|\.fz)?"
    return re.fullmatch(pattern, name) is not None


def epoch_of(base: Base | list[str]) -> int | None:
    """The epoch of a folder of time-resolved coadds, such as `…/e004`."""
    found = (re.search(r"/e(\d{3})$", place) for place in places_of(base))
    return next((int(each[1]) for each in found if each), None)


def epoch_base(base: Base, epoch: int | None) -> Base:
    """The folder of one epoch of the time-resolved coadds under `base`; with no epoch, `base` itself."""
    if epoch is None or epoch == epoch_of(base):
        return base
    if not 0 <= epoch <= LAST_EPOCH:
        raise InputError(f"the epoch must be from 0 to {LAST_EPOCH}, not {epoch}")
    return joined(f"{place}/e{epoch:03d}" for place in places_of(base))


def root_of(base: Base) -> Base:
    """The folder that holds the epochs, given that or one of them."""
    return joined(place if epoch_of(place) is None else place.rpartition("/")[0] for place in places_of(base))


def local_epochs(base: Base) -> list[int]:
    folders = (folder for place in places_of(base) for folder in Path(place).glob("e[0-9][0-9][0-9]"))
    return sorted({int(folder.name[1:]) for folder in folders})


def full_depth_bases(place: str) -> list[str]:
    """Where the full-depth coadds may be, given the folder that holds the epochs."""
    if place.endswith(f"/{FULL_DEPTH}") or is_archive(place):
        return [place]
    return [f"{place}/{FULL_DEPTH}", f"{place.rpartition('/')[0]}/{FULL_DEPTH}", place]
