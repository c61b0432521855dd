"""Where the coadd files of a tile are kept."""

import os
import re
from functools import partial
from pathlib import Path

from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_image import FitsImage, decode_image, read_image
from crowdsource_core.limits import LONGEST_COADD_SIDE

MASK = "msk.fits.gz"
LAST_EPOCH = 999


class NoCoadd(InputError):
    """The tile has no image in this place."""


def locate(base: str | os.PathLike[str]) -> str:
    """A base that means the same in any working directory, and is safe to show and record."""
    base = os.fspath(base)
    if not is_remote(base):
        return str(Path(base).expanduser().resolve())
    if re.search(r"://[^/]*:[^/]*@", base):
        raise InputError("the coadds URL holds a password, which would reach the logs: put it in ~/.netrc")
    return base.rstrip("/")


def is_remote(base: str) -> bool:
    return "://" in base


def is_coadd_name(name: str) -> bool:
    pattern = r"unwise-\d{4}[pm]\d{3}-(w\d-(img|invvar|n)-[mu]|msk)\.fits(\.gz|\.fz)?"
    return re.fullmatch(pattern, name) is not None


def epoch_of(base: str) -> int | None:
    """The epoch of a folder of time-resolved coadds, such as `…/e004`."""
    found = re.search(r"/e(\d{3})$", base)
    return int(found[1]) if found else None


def epoch_base(base: str, epoch: int | None) -> str:
    """The folder of one epoch of the time-resolved coadds under `base`; with no epoch, `base` itself."""
    if epoch is None or epoch == epoch_of(base):
        return base
    if not 0 <= epoch <= LAST_EPOCH:
        raise InputError(f"the epoch must be from 0 to {LAST_EPOCH}, not {epoch}")
    return f"{base}/e{epoch:03d}"


def local_epochs(base: str) -> list[int]:
    return sorted(int(folder.name[1:]) for folder in Path(base).glob("e[0-9][0-9][0-9]"))


def full_depth_bases(base: str) -> list[str]:
    """Where the full-depth coadds may be, given the folder that holds the epochs."""
    return [f"{base}/fulldepth", f"{base.rpartition('/')[0]}/fulldepth", base]


class TileFiles:
    """Finds a tile's files. It tries first what worked last, because each miss may be a request."""

    def __init__(self, base: str, tile: str) -> None:
        self._base = base
        self._tile = tile
        self._layouts = [f"{tile[:3]}/{tile}/", f"{tile}/", ""]

    def find(self, ending: str) -> FitsImage | None:
        name = self._name(ending)
        plain = name.removesuffix(".gz")
        for base in self._mask_bases() if ending == MASK else [self._base]:
            for layout in self._layouts:
                for candidate in dict.fromkeys([name, plain, f"{plain}.gz", f"{plain}.fz"]):
                    if image := _read_if_present(f"{base}/{layout}{candidate}"):
                        self._layouts.sort(key=layout.__ne__)
                        return image
        return None

    def missing(self, ending: str) -> str:
        """The message for a file that `find` did not."""
        has_epochs = "img" in ending and not is_remote(self._base) and bool(local_epochs(self._base))
        hint = " (the folder has epochs: choose among them with --epoch or --epochs)" * has_epochs
        return f"{self._likeliest_folder()}{self._name(ending)}: no such file{hint}"

    def _name(self, ending: str) -> str:
        return f"unwise-{self._tile}-{ending}"

    def _likeliest_folder(self) -> str:
        folders = [f"{self._base}/{layout}" for layout in self._layouts]
        if is_remote(self._base):
            return folders[0]
        if not Path(self._base).is_dir():
            raise NoCoadd(f"{self._base}: no such folder of coadds")
        return next((f for f in folders if any(Path(f).glob(f"unwise-{self._tile}-*"))), folders[0])

    def _mask_bases(self) -> list[str]:
        """An epoch of the time-resolved coadds shares the full-depth mask."""
        if epoch_of(self._base) is None:
            return [self._base, f"{self._base}/fulldepth"]
        return [self._base, *full_depth_bases(self._base.rpartition("/")[0])]


def _read_if_present(location: str) -> FitsImage | None:
    try:
        if is_remote(location):
            from crowdsource_core.io.remote import download

            return download(location, partial(decode_image, location, longest=LONGEST_COADD_SIDE))
        return read_image(Path(location), longest=LONGEST_COADD_SIDE)
    except (FileNotFoundError, NotADirectoryError):
        if not is_remote(location) and Path(location).is_symlink():
            raise InputError(f"{location}: a link to nothing") from None
        return None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"{location}: {error.strerror}") from None
