"""Satellite trails, and the diffraction spikes that the PSF lacks, as the pixels show them."""

from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import MAD_TO_SIGMA
from ..kernels.sampling import medians, values_at
from ..model.psf import Psf
from ..model.sources import Sources
from .radon import ridge_segments

ROUGHNESS = 0.2
"""The share of its light by which a streak's pixels may differ from its model."""
_HALF_WIDTH, _WINDOW, _SHORTEST = 4, 20, 30  # PSF sigmas: across, along for a median, and in all
_MOST_TRIED = 40
_LEAST_SNR = 7
_PEAKED = 3  # its highest part over its median


@dataclass(frozen=True)
class Streak:
    band: int
    origin: complex
    direction: complex
    height: Array
    """At each pixel along it, from its origin."""
    section: Array
    """Its profile across, at each half pixel."""

    def moved(self, dx: int, dy: int) -> "Streak":
        return replace(self, origin=self.origin + complex(dx, dy))

    def light(self, shape: tuple[int, ...]) -> tuple[tuple[int, Array, Array], Array]:
        """The band, rows and columns of the pixels that it covers on an image, and its light there."""
        reach, along = len(self.section) // 2, np.arange(0, len(self.height), 0.5)
        across = np.arange(-reach, reach + 1) / 2
        places = np.round(self.origin + self.direction * (along[:, None] + 1j * across))
        on = (places.real >= 0) & (places.real < shape[1]) & (places.imag >= 0) & (places.imag < shape[0])
        row, column = np.divmod(
            np.unique((places.imag * shape[1] + places.real)[on].astype(np.intp)), shape[1]
        )
        turned = (column + 1j * row - self.origin) / self.direction
        light = np.interp(turned.real, along[::2], self.height) * np.interp(turned.imag, across, self.section)
        return (self.band, row, column), light.astype(np.float32)


def find_streaks(left: Image, weight: Image, psf: Psf, stars: Sources) -> tuple[Streak, ...]:
    """The streaks of images from which the bright `stars` and the large galaxies have been taken away."""
    found = []
    for band, (image, trust) in enumerate(zip(left, weight, strict=True)):
        segments, tried = ridge_segments(image, trust, max(round(1.5 * psf.width), 1)), 0
        image = np.where(trust > 0, image, np.nan) if segments else image
        while segments and (tried := tried + 1) <= _MOST_TRIED:
            middle, half = segments[0]
            if (streak := _followed(image, band, middle, half, psf.width)) and _is_no_galaxy(
                streak, stars, image.shape, psf.width
            ):
                pixels, light = streak.light(image.shape)
                image[pixels[1:]] -= light
                found.append(streak)
                half = streak.direction * len(streak.height) / 2
                middle = streak.origin + half
            segments = [each for each in segments if not _lies_along(*each, middle, half, psf.width)]
    return tuple(found)


def _lies_along(place: complex, step: complex, middle: complex, half: complex, psf_width: float) -> bool:
    turned = (place - middle) / half * abs(half)
    is_parallel = abs(np.sin(np.angle(step / half))) < 0.3
    return bool(is_parallel and abs(turned.real) <= abs(half) and abs(turned.imag) < _HALF_WIDTH * psf_width)


def _followed(image: Image, band: int, middle: complex, half: complex, psf_width: float) -> Streak | None:
    """Follow a segment as far as its ridge goes, and straighten the line along the way."""
    reach, window = int(2 * _HALF_WIDTH * psf_width), int(_WINDOW * psf_width) | 1
    across, direction = np.arange(-reach - 4, reach + 5) / 2, half / abs(half)
    section = np.exp(-((across / psf_width) ** 2) / 2)
    first, last = -int(abs(half)), int(abs(half))
    for _ in range(8):
        spare = max(last - first, 2 * window)
        along = np.arange(first - spare, last + spare + 1)
        strip = values_at(image, middle + direction * (along[:, None] + 1j * across))
        sides = medians(np.array([strip[:, :5], strip[:, -5:]]))
        step = np.abs(sides[0] - sides[1])  # a large one is a star beside it
        strip -= np.where(step <= 4 * medians(step), sides.mean(0), np.nan)[:, None]
        heights = strip @ section / (section @ section)
        height = _running_medians(heights, window)
        noise = MAD_TO_SIGMA * medians(np.abs(heights - height))
        is_lit, seed = height > noise * np.sqrt(psf_width * 5 / window), -along[0]
        gaps = np.r_[-1, np.flatnonzero(_running_medians(is_lit * 1.0, 2 * window + 1) < 0.5), len(along)]
        start, stop = gaps[(at := gaps.searchsorted(seed)) - 1] + 1, gaps[at]
        if stop - start < _SHORTEST * psf_width or not np.isfinite(heights[start:stop]).any():
            return None
        height, own = np.nan_to_num(height[start:stop]).clip(0), np.s_[start:stop]
        # The sideways shift of each part, from the slope of the cross-section.
        slope = np.gradient(section, across)
        shifts = -(strip[own] @ slope) / (slope @ slope) / (height + 1e-30)
        parts = np.array_split(np.arange(stop - start), max((stop - start) // window, 2))
        places, shifts, trust = np.nan_to_num(
            [
                [along[own][part].mean(), medians(shifts[part]), min(height[part].mean(), 3 * noise)]
                for part in parts
            ]
        ).T
        tilt, offset = np.linalg.lstsq(
            (np.array([places, 1 + 0 * places]) * trust).T, shifts.clip(-2, 2) * trust
        )[0]
        is_settled = (
            abs(along[start] - first) + abs(along[stop - 1] - last) < window
            and abs(tilt) * (last - first) / 2 + abs(offset) < 0.2
        )
        first, last = along[start], along[stop - 1]
        if is_settled:
            break
        middle, direction = middle + 1j * direction * offset, direction * np.exp(1j * tilt)
    lit = height >= np.median(height)
    section = np.nan_to_num(medians((strip[own][lit] / (height[lit, None] + 1e-30)).T))[4:-4].clip(0)
    snr = np.median(height) / (noise + 1e-30) * np.sqrt(len(height) / (5 * psf_width))
    breadth = section.sum() / (2 * np.sqrt(2 * np.pi) * psf_width * section.max() + 1e-30)
    if not snr > _LEAST_SNR * max(breadth, 1) ** 3:  # the filaments of a cloud are broader than the PSF
        return None
    return Streak(band, middle + direction * first, direction, height.astype(np.float32), section)


def _running_medians(values: Array, window: int) -> Array:
    padded = np.pad(values, window // 2, constant_values=np.nan)
    return medians(np.lib.stride_tricks.sliding_window_view(padded, window))


def _is_no_galaxy(streak: Streak, stars: Sources, shape: tuple[int, ...], psf_width: float) -> bool:
    """A trail is even, and a spike rises towards a bright star or the edge. An edge-on disc does not."""
    top = streak.origin + streak.direction * streak.height.argmax()
    if streak.height.max() < _PEAKED * np.median(streak.height):
        return True
    turned = (stars.x + 1j * stars.y - top) / streak.direction
    is_near = (np.abs(turned.real) < _WINDOW * psf_width) & (np.abs(turned.imag) < _HALF_WIDTH * psf_width)
    inside = min(top.real, top.imag, shape[1] - top.real, shape[0] - top.imag)
    return bool(is_near.any() or inside < _WINDOW * psf_width)
