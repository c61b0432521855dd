"""Full-depth coadds made from a tile's epochs, for a release that has none."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array
from crowdsource_core.catalog.bands import BANDS, mask_bits
from crowdsource_core.io.headers import with_values

from ..grid.frame import FULL_TILE_CRPIX, TileFrame
from .reading import Coadds
from .visits import mjd_ranges

Box = tuple[slice, slice]
_TYPES = {"image": np.float32, "invvar": np.float32, "n_m": np.int32, "n_u": np.int32, "mask": np.int32}


def overlap(first: TileFrame, second: TileFrame) -> tuple[Box, Box]:
    """The pixels that two cutouts of one tile share, as a box in each."""
    spans = []
    for offset, own, other in zip(
        (second.y0 - first.y0, second.x0 - first.x0), first.shape, second.shape, strict=True
    ):
        start = max(shift := round(offset), 0)
        stop = max(min(own, other + shift), start)
        spans.append((slice(start, stop), slice(start - shift, stop - shift)))
    return (spans[0][0], spans[1][0]), (spans[0][1], spans[1][1])


class Stack:
    """A running sum by inverse variance. Its frame grows to hold every epoch."""

    def __init__(self) -> None:
        self._first: Coadds | None = None
        self._sums: dict[str, Array] = {}
        self._headers: dict[str, str] = {}
        self._mjds: list[Array] = []

    def add(self, coadds: Coadds) -> None:
        if self._first is None:
            self._first, self._frame = coadds, coadds.frame
            self._sums = {name: np.zeros(getattr(coadds, name).shape, kind) for name, kind in _TYPES.items()}
        self._grow_around(coadds.frame)
        here = overlap(self._frame, coadds.frame)[0]
        sums = {name: values[..., *here] for name, values in self._sums.items()}
        usable = np.isfinite(coadds.image) & np.isfinite(coadds.invvar) & (coadds.invvar > 0)
        invvar = np.where(usable, coadds.invvar, 0)
        sums["image"] += np.where(usable, coadds.image, 0) * invvar
        sums["invvar"] += invvar
        sums["n_m"] += coadds.n_m
        sums["n_u"] += coadds.n_u
        sums["mask"] |= coadds.mask
        for band, image in zip(coadds.bands, coadds.image, strict=True):
            sums["mask"][image > BANDS[band].saturation] |= mask_bits(band, "SATURATION")
        self._headers = {
            band: cards for band, cards in zip(coadds.bands, coadds.headers, strict=True) if cards
        } | self._headers
        self._mjds.append(mjd_ranges(coadds))

    def coadds(self) -> Coadds:
        assert self._first is not None
        frame, bands, mjds = self._frame, self._first.bands, np.array(self._mjds)
        headers = []
        for band, first, last in zip(
            bands, np.fmin.reduce(mjds[..., 0]), np.fmax.reduce(mjds[..., 1]), strict=True
        ):
            cards = {"CRPIX1": FULL_TILE_CRPIX - frame.x0, "CRPIX2": FULL_TILE_CRPIX - frame.y0, "EPOCH": -1}
            cards |= {"MJDMIN": first, "MJDMAX": last} if np.isfinite(first + last) else {}
            headers.append(with_values(self._headers.get(band, ""), cards))
        sums = self._sums
        image = np.divide(sums["image"], sums["invvar"], out=sums["image"], where=sums["invvar"] > 0)
        return Coadds(
            frame, bands, image, sums["invvar"], sums["n_m"], sums["n_u"], sums["mask"], tuple(headers)
        )

    def _grow_around(self, other: TileFrame) -> None:
        frame = self._frame
        start = np.rint([other.y0 - frame.y0, other.x0 - frame.x0]).astype(int)
        before, after = (-start).clip(0), (start + other.shape - frame.shape).clip(0)
        if before.any() or after.any():
            padding = list(zip(before, after, strict=True))
            self._sums = {
                name: np.pad(a, [(0, 0)] * (a.ndim - 2) + padding) for name, a in self._sums.items()
            }
            (rows, columns), (down, across) = self._sums["mask"].shape, before.tolist()
            self._frame = replace(frame, shape=(rows, columns), x0=frame.x0 - across, y0=frame.y0 - down)
