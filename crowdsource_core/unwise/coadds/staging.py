"""A tile's epochs, read once and kept uncompressed in a scratch folder, where a fit reads parts of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.errors import InputError, writing

from ..grid.frame import TileFrame
from .epochs import EpochReader
from .noise import saturated_pixels
from .reading import Coadds
from .stacking import Stack, overlap
from .visits import mean_mjd, mjd_ranges

_OFF_GRID = 0.25  # pixels; less is a corrected CRPIX, which each epoch's pointing takes up


class StagedEpoch(NamedTuple):
    number: int
    frame: TileFrame
    mjd_ranges: Array
    """The first and the last MJD of each band."""
    depth: Array
    """The mean inverse variance of each band."""

    @property
    def mjd(self) -> float:
        return mean_mjd(self.mjd_ranges)


@dataclass(frozen=True)
class StagedEpochs:
    folder: Path
    frame: TileFrame
    """That of the full-depth coadds, as their files give it."""
    epochs: tuple[StagedEpoch, ...]
    mjd_range: tuple[float, float]
    """Of the full-depth coadds; NaN if they do not say."""

    @property
    def mjds(self) -> Array:
        return np.array([epoch.mjd for epoch in self.epochs])

    @property
    def ref_mjd(self) -> float:
        """The mean date, by depth, at which a position and a motion are nearly independent."""
        mjds, depth = self.mjds, np.array([epoch.depth for epoch in self.epochs])
        weight = (depth / (depth.sum(0) + 1e-30)).sum(1) + 1e-9
        known = np.isfinite(mjds)
        return float(np.average(mjds[known], weights=weight[known])) if known.any() else np.nan

    def read(self, index: int, box: tuple[slice, slice]) -> tuple[Image, Image]:
        """An epoch's image and inverse variance in a box of the frame; zero where it does not reach."""
        epoch, (rows, columns) = self.epochs[index], box
        stored = np.load(self.folder / f"{index}.npy", mmap_mode="r")
        shape = rows.stop - rows.start, columns.stop - columns.start
        part = replace(
            self.frame, shape=shape, x0=self.frame.x0 + columns.start, y0=self.frame.y0 + rows.start
        )
        planes, (there, here) = np.zeros((*stored.shape[:2], *shape), np.float32), overlap(epoch.frame, part)
        planes[..., *here] = stored[..., *there]
        return planes[0], planes[1]


def stage_epochs(
    exposures: EpochReader, deep: Coadds | None, folder: Path, look: Callable[[Coadds], None] | None = None
) -> tuple[Coadds, StagedEpochs]:
    """The full-depth coadds, which are the epochs' own stack if there are none, and the epochs.

    Each epoch is shown to `look` while it is in memory.
    """
    stack = Stack()
    staged: list[StagedEpoch] = []
    said: dict[str, str] = {}
    for coadds in exposures:
        _check_grid(coadds, (deep or (staged[0] if staged else coadds)).frame)
        if look:
            look(coadds)
        if deep is None:
            stack.add(coadds)
        planes = _usable_planes(coadds)
        with writing(file := folder / f"{len(staged)}.npy"):
            np.save(file, planes)
        depth = planes[1, :, ::4, ::4].mean((1, 2), dtype=float)
        staged.append(StagedEpoch(coadds.epoch or 0, coadds.frame, mjd_ranges(coadds), depth))
        undated = (
            f"epoch {coadds.epoch} of {coadds.frame.tile}: no MJDMIN and MJDMAX (so it tells of no motion)"
        )
        for message in (*coadds.warnings, *[undated] * bool(np.isnan(staged[-1].mjd))):
            said.setdefault(message.rpartition("(")[2], message)  # once for each cost
    deep = deep or stack.coadds()
    said |= {message.rpartition("(")[2]: message for message in deep.warnings}
    first, last = (
        mjd_ranges(deep)[[BANDS[band].atlas_bit is not None for band in deep.bands]].T
        if deep.headers
        else np.full((2, 1), np.nan)
    )
    epochs = StagedEpochs(folder, deep.frame, tuple(staged), (np.fmin.reduce(first), np.fmax.reduce(last)))
    return replace(deep, warnings=(*said.values(), *exposures.warnings)), epochs


def _check_grid(coadds: Coadds, grid: TileFrame) -> None:
    frame = coadds.frame
    if max(abs(offset - round(offset)) for offset in (frame.x0 - grid.x0, frame.y0 - grid.y0)) > _OFF_GRID:
        raise InputError(
            f"e{coadds.epoch:03d}/…/unwise-{frame.tile}-*: on another grid of pixels"
            f" (its CRPIX differs from the other coadds' by {grid.x0 - frame.x0:g}, {grid.y0 - frame.y0:g})"
        )


def _usable_planes(coadds: Coadds) -> Image:
    planes = np.array([coadds.image, coadds.invvar])
    for i, band in enumerate(coadds.bands):
        unusable = saturated_pixels(band, coadds.image[i], coadds.n_m[i], coadds.n_u[i], coadds.mask)
        unusable |= ~(np.isfinite(planes[:, i]).all(0) & (coadds.invvar[i] > 0))
        np.copyto(planes[:, i], 0, where=unusable)
    return planes
