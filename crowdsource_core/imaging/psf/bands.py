"""Each band's PSF on the fit's pixels, and all of them as the fit takes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.interpolation import FINE, resized
from crowdsource_core.fit.model.psf import SHARP_RADIUS
from crowdsource_core.fit.observation import DetailedPsf, PsfModel


@dataclass(frozen=True)
class BandPsf:
    stamp: Image
    sharp: Image | None = None
    """Its centre at FINE points across a pixel, if the pixels undersample it."""
    elsewhere: Callable[[float, float], "BandPsf"] | None = None
    """The PSF at any x and y, if it is known to change."""


def psf_model(bands: Sequence[BandPsf]) -> PsfModel:
    def at(x: float, y: float) -> list[BandPsf]:
        return [band.elsewhere(x, y) if band.elsewhere else band for band in bands]

    def detailed(x: float, y: float) -> DetailedPsf:
        def around(dx: float, dy: float) -> Array:
            return stamps_of(at(x + dx, y + dy))

        here = at(x, y)
        return DetailedPsf(
            stamps_of(here), _sharp_of(here), around if any(b.elsewhere for b in bands) else None
        )

    return detailed


def stamps_of(bands: Sequence[BandPsf]) -> Image:
    radius = max(len(band.stamp) for band in bands) // 2
    return np.array([resized(band.stamp, radius) for band in bands])


def _sharp_of(bands: Sequence[BandPsf]) -> Image | None:
    if all(band.sharp is None for band in bands):
        return None
    blank = np.zeros((2 * SHARP_RADIUS * FINE + 1,) * 2, np.float32)
    return np.array([blank if band.sharp is None else band.sharp for band in bands])
