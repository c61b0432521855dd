"""Where the coadd files of a tile are kept."""

import os
import re
from pathlib import Path

from crowdsource_core.errors import InputError

MASK = "msk.fits.gz"
LAST_EPOCH = 999


class NoCoadd(InputError):
    """The tile has no file of a band in this place."""

    def __init__(self, message: str, band: str | None = None) -> None:
        super().__init__(message)
        self.band = band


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


def is_archive(base: str) -> bool:
    return not is_remote(base) and Path(base).is_file()


def tile_folders(tile: str) -> tuple[str, ...]:
    """Where under a base a tile's files may be."""
    return f"{tile[:3]}/{tile}/", f"{tile}/", ""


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
