"""The 2-D images in a user's files: an HDU, a plane of a cube, or the companion of a science image."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_image import Extension, FitsImage, ImageHdu, find_image, list_images, read_image
from crowdsource_core.limits import check_image_size

FileName = str | os.PathLike[str]
"""A path, perhaps followed by an HDU's number, or its name and version, as in `image.fits[SCI,2]`."""

_WITH_HDU = re.compile(r"(.+)\[ *([\w -]+?) *(?:, *(\d+) *)?\]")


@dataclass(frozen=True)
class Layer:
    """One that has been found, but not read."""

    path: Path
    hdu: ImageHdu
    plane: int = 0

    @property
    def name(self) -> str:
        return f"{self.path}, plane {self.plane + 1}" if self.is_of_cube else str(self.path)

    @property
    def is_of_cube(self) -> bool:
        return self.hdu.shape[0] > 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.hdu.shape[1:]

    def companions(self) -> dict[str, "Layer"]:
        """By EXTNAME, the images of a SCI extension's shape and EXTVER."""
        if not Extension("SCI").matches(self.hdu.header):
            return {}
        with _opening(self.path):
            return {
                str(hdu.header.get("EXTNAME", "")).upper(): replace(self, hdu=hdu)
                for hdu in list_images(self.path)
                if hdu.shape == self.hdu.shape
                and hdu.header.get("EXTVER", 1) == self.hdu.header.get("EXTVER", 1)
            }


class LayerReader:
    """Reads a cube once for all its planes."""

    def __init__(self) -> None:
        self._cubes: dict[tuple[Path, int], FitsImage] = {}

    def read(self, layer: Layer) -> FitsImage:
        if (image := self._cubes.get(key := (layer.path, layer.hdu.number))) is None:
            with _opening(layer.path):
                image = read_image(*key, cubes=True)
        if layer.is_of_cube:
            self._cubes[key] = image
        return replace(image, name=layer.name, pixels=image.pixels[layer.plane])


def find_layers(name: FileName) -> list[Layer]:
    """The image that a name means, or each plane if it is a cube. Only headers are read."""
    path, wanted = path_and_hdu(name)
    with _opening(path):
        hdu = find_image(path, wanted)
    planes, rows, columns = hdu.shape
    check_image_size(str(path), rows, columns, planes)
    return [Layer(path, hdu, plane) for plane in range(planes)]


def open_image(name: FileName, *, cubes: bool = False) -> tuple[FitsImage, Path]:
    path, hdu = path_and_hdu(name)
    with _opening(path):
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
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: {'no such file' if error.errno == 2 else error.strerror}") from None
