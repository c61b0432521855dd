"""A HEALPix map as a FITS file, which is written and read a piece at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from crowdsource_core.errors import writing
from crowdsource_core.io.atomic import written_atomically
from crowdsource_core.io.outputs import Kind
from flows.products.healpix import pixel_of

MAP = Kind("a map", (".fits",), lambda path: fits.getval(path, "EXTNAME", 1) == "MAP")
_UNSEEN = -1.6375e30  # HEALPix's blank
_FINEST_WHOLE = 8  # a map of a higher order lists only its pixels that have data
_BLOCK, _PIECE = 2880, 2**22  # bytes of a FITS block; rows that are read at once
_LISTED = np.dtype([("pixel", ">i4"), ("value", ">f4")])


class SkyMap(NamedTuple):
    path: Path
    meaning: str
    unit: str
    order: int

    @property
    def name(self) -> str:
        return self.path.stem

    @classmethod
    def of(cls, path: Path) -> "SkyMap":
        header = fits.getheader(path, 1)
        last = header["TFIELDS"]
        return cls(
            path, header[f"TCOMM{last}"], header.get(f"TUNIT{last}", ""), header["NSIDE"].bit_length() - 1
        )

    def at(self, ra: NDArray, dec: NDArray) -> NDArray:
        """Its values at some places; NaN where it has none."""
        pixels, values = pixel_of(ra, dec, self.order), np.full(len(ra), np.nan, np.float32)
        with fits.open(self.path) as hdus:
            start, rows = hdus.fileinfo(1)["datLoc"], hdus[1].header["NAXIS2"]
        if self.order <= _FINEST_WHOLE:
            values[:] = np.fromfile(self.path, ">f4", rows, offset=start)[pixels]
        for first in range(0, rows, _PIECE) if self.order > _FINEST_WHOLE else ():
            count, offset = min(_PIECE, rows - first), start + first * _LISTED.itemsize
            piece = np.fromfile(self.path, _LISTED, count, offset=offset)
            found = piece[np.searchsorted(piece["pixel"], pixels).clip(max=count - 1)]
            np.copyto(values, found["value"], where=found["pixel"] == pixels)
        return np.where(values < _UNSEEN / 2, np.nan, values)


class MapWriter:
    def __init__(self, sky_map: SkyMap, file: IO[bytes], blank: float) -> None:
        self._map, self._file, self._rows = sky_map, file, 0
        self._whole = np.full(12 * 4**sky_map.order, blank, float) if sky_map.order <= _FINEST_WHOLE else None
        self._write_headers()

    def add(self, pixels: NDArray, values: NDArray) -> None:
        """The pixels must follow those that were added before."""
        if self._whole is not None:
            self._whole[pixels] = values
        else:
            self._write(np.rec.fromarrays([pixels, np.nan_to_num(values, nan=_UNSEEN)], _LISTED))

    def finish(self) -> None:
        if self._whole is not None:
            self._write(np.nan_to_num(self._whole, nan=_UNSEEN).astype(">f4"))
        self._file.write(bytes(-self._file.tell() % _BLOCK))
        self._write_headers()

    def _write(self, rows: NDArray) -> None:
        self._file.write(rows.tobytes())
        self._rows += len(rows)

    def _write_headers(self) -> None:
        path, meaning, unit, order = self._map
        columns = [fits.Column("PIXEL", "J")] * (self._whole is None)
        columns.append(fits.Column(path.stem.upper(), "E", unit or None))
        header = fits.BinTableHDU.from_columns(columns, name="MAP").header
        header[f"TCOMM{len(columns)}"] = meaning
        header.update(NAXIS2=self._rows, PIXTYPE="HEALPIX", ORDERING="NESTED", COORDSYS="C", NSIDE=2**order)
        if self._whole is None:
            header.update(INDXSCHM="EXPLICIT", OBJECT="PARTIAL", BAD_DATA=_UNSEEN)
        else:
            header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY", FIRSTPIX=0, LASTPIX=len(self._whole) - 1)
            header.update(BAD_DATA=_UNSEEN)
        self._file.seek(0)
        self._file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())


@contextmanager
def map_writer(sky_map: SkyMap, blank: float) -> Iterator[MapWriter]:
    """The file appears when the block ends. In a map of the whole sky, pixels not added are `blank`."""
    with (
        written_atomically(sky_map.path) as partial,
        writing(partial, shown=sky_map.path),
        partial.open("wb") as file,
    ):
        yield (writer := MapWriter(sky_map, file, blank))
        writer.finish()
