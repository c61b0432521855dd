"""The 2-D images in a user's files: an HDU, a plane of a cube, or the companion of a science image."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from astropy.wcs import WCS

from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_image import Extension, FitsImage, ImageHdu, find_image, read_image, read_images
from crowdsource_core.io.links import check_links
from crowdsource_core.limits import check_image_size

FileName = str | os.PathLike[str]
"""A path, perhaps followed by an HDU's number, or its name and version, as in `image.fits[SCI,2]`."""

_SCIENCE = "SCI", "IMAGE", "DATA", "FLUX"
_WITH_HDU = re.compile(r"(.+)\[ *([\w -]+?) *(?:, *(\d+) *)?\]")


@dataclass(frozen=True)
class Layer:
    """One that has been found in a file, but not read; or one in memory, whose `path` is only a name."""

    path: Path
    hdu: ImageHdu
    plane: int = 0
    held: tuple[FitsImage, dict[str, FitsImage]] | None = None
    """The cube in memory, and its companions."""
    wcs: WCS | None = None
    """It outranks the header's, which cannot hold tables of distortion."""

    @property
    def name(self) -> str:
        return f"{self.path}, plane {self.plane + 1}" if self.is_of_cube else str(self.path)

    @property
    def is_of_cube(self) -> bool:
        return self.hdu.shape[0] > 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.hdu.shape[1:]


class LayerReader:
    """Reads a cube once for all its planes."""

    def __init__(self) -> None:
        self._cubes: dict[tuple[Path, int], tuple[FitsImage, dict[str, FitsImage]]] = {}

    def read(self, layer: Layer, companions: Collection[str] = ()) -> tuple[FitsImage, dict[str, FitsImage]]:
        """The image, and by EXTNAME those of its `companions` that the file has.

        They have its shape and EXTVER, and belong to a science extension or else to the first image.
        """
        own = layer.hdu
        has_companions = own.extension.name in _SCIENCE or (
            own.is_first and own.extension.name not in companions
        )

        def is_wanted(hdu: ImageHdu) -> bool:
            is_alike = (hdu.shape, hdu.extension.version) == (own.shape, own.extension.version)
            return hdu.number == own.number or (is_alike and hdu.extension.name in companions)

        key = layer.path, own.number

        def plane(image: FitsImage) -> FitsImage:
            return replace(image, name=layer.name, pixels=image.pixels[layer.plane])

        if (found := layer.held or self._cubes.get(key)) is None:
            with opening(layer.path):
                if companions and has_companions:
                    read = {hdu.extension.name: image for hdu, image in read_images(layer.path, is_wanted)}
                    found = read.pop(own.extension.name), read
                else:
                    found = read_image(*key, cubes=True), {}
        if layer.is_of_cube and not layer.held:
            self._cubes[key] = found
        return plane(found[0]), {name: plane(image) for name, image in found[1].items()}


def find_layers(name: FileName) -> list[Layer]:
    """The image that a name means, or each plane if it is a cube. Only headers are read."""
    path, wanted = path_and_hdu(name)
    with opening(path):
        hdu = find_image(path, wanted)
    planes, rows, columns = hdu.shape
    check_image_size(str(path), rows, columns, planes)
    return [Layer(path, hdu, plane) for plane in range(planes)]


def open_image(name: FileName, *, cubes: bool = False) -> tuple[FitsImage, Path]:
    path, hdu = path_and_hdu(name)
    with opening(path):
        return read_image(path, hdu, cubes=cubes), path


def path_and_hdu(name: FileName) -> tuple[Path, int | Extension | None]:
    whole = Path(name).expanduser()
    if whole.exists() or not (parts := _WITH_HDU.fullmatch(str(whole))):
        return whole, None
    path, hdu, version = parts.groups()
    if version:
        return Path(path), Extension(hdu.upper(), int(version))
    return Path(path), int(hdu) if hdu.isdecimal() else Extension(hdu.upper())


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """Turn the error of a file that cannot be opened into an InputError."""
    try:
        yield
    except OSError as error:
        check_links(path)
        raise InputError(f"{path}: {'no such file' if error.errno == 2 else error.strerror}") from None
