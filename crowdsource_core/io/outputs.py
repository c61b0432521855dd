"""The files that users name for us to write. Each replaces only an earlier output of its own kind."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from crowdsource_core.errors import InputError

from .atomic import written_atomically
from .links import check_links

MAKER = "crowdsource-survey"
_PICTURE_FORMATS = ".png", ".pdf", ".svg"
_RESIDUAL_PLANES = "MODEL_", "SKY_", "RESIDUAL_", "USED_", "PSF_"


class Kind(NamedTuple):
    """A kind of output, and how to know a file of that kind."""

    name: str
    endings: tuple[str, ...]
    describes: Callable[[Path], bool]

    def check(self, path: Path) -> None:
        """Refuse a path that holds anything else. An empty file holds nothing."""
        check_links(path)
        if not path.exists() or (path.is_file() and not path.stat().st_size):
            return
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # what cannot be read is not ours
            if path.is_file() and self.describes(path):
                return
        raise InputError(
            f"{path}: is not {self.name}, so it is not replaced; move it, or choose another name"
        )


@contextmanager
def written_output(path: Path, kind: Kind) -> Iterator[Path]:
    """`written_atomically`, in a folder that is made if need be, and over nothing but a file of this kind."""
    kind.check(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with written_atomically(path) as partial:
        yield partial


def save_picture(figure: Any, path: str | os.PathLike[str], dpi: int) -> None:
    """Write a matplotlib figure as a .png, .pdf or .svg that is marked as ours."""
    if (ending := Path(path).suffix.lower() or ".png") not in _PICTURE_FORMATS:
        raise InputError(f"{path}: the name must end in {' or '.join(_PICTURE_FORMATS)}")
    with written_output(Path(path), PICTURE) as partial:
        figure.savefig(partial, format=ending[1:], dpi=dpi, metadata={"Creator": MAKER})


def names_its_maker(path: Path) -> bool:
    return MAKER.encode() in path.read_bytes()


def _has_residuals(path: Path) -> bool:
    from astropy.io import fits

    with fits.open(path) as hdus:
        names = [hdu.name for hdu in hdus[1:]]
        has_residual = any(name.startswith("RESIDUAL_") for name in names)
        return has_residual and not hdus[0].size and all(name.startswith(_RESIDUAL_PLANES) for name in names)


PICTURE = Kind("a picture of ours", _PICTURE_FORMATS, names_its_maker)
BLINK = Kind("a blink of ours", (".gif",), names_its_maker)
PAGE = Kind("a page of ours", (".html",), names_its_maker)
RESIDUALS = Kind("a file of our residuals", (".fits",), _has_residuals)
