"""Satellite trails, and the diffraction spikes that the PSF lacks, as the pixels show them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import MAD_TO_SIGMA
from ..kernels.sampling import medians, values_at
from ..model.psf import Psf
from ..model.sources import Sources
from .radon import ridge_segments

_HALF_WIDTH, _WINDOW, _SHORTEST = 4, 20, 30  # PSF sigmas: across, along for a median, and in all
_SHORTEST_TRAIL = 80  # PSF sigmas
_LEAST_ROUGHNESS, _BEADED = 0.04, 0.2
_STAR_OVER_SPIKE = 30  # the nucleus of a disc is a few times as bright as the rest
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
    roughness: float
    """The share of its light by which its pixels may differ from that."""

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
                streak, stars, image.shape, psf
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
    window, direction, first, last = (
        int(_WINDOW * psf_width) | 1,
        half / abs(half),
        -int(abs(half)),
        int(abs(half)),
    )
    for _ in range(8):
        spare = max(last - first, 2 * window)
        along = np.arange(first - spare, last + spare + 1)
        ridge = _Ridge.along(image, middle, direction, along, psf_width, window)
        is_lit = ridge.height > ridge.noise * np.sqrt(psf_width * 5 / window)
        gaps = np.r_[-1, np.flatnonzero(_running_medians(is_lit * 1.0, 2 * window + 1) < 0.5), len(along)]
        own = slice(gaps[(at := gaps.searchsorted(-along[0])) - 1] + 1, gaps[at])
        if own.stop - own.start < _SHORTEST * psf_width or not np.isfinite(ridge.heights[own]).any():
            return None
        ridge, along = ridge.part(own), along[own]
        tilt, offset = ridge.drift(along, window)
        growth, first, last = abs(along[0] - first) + abs(along[-1] - last), along[0], along[-1]
        if growth < window and abs(tilt) * (last - first) / 2 + abs(offset) < 0.2:
            break
        middle, direction = middle + 1j * direction * offset, direction * np.exp(1j * tilt)
    section, height = ridge.section(), ridge.height.astype(np.float32)
    snr = np.median(height) / (ridge.noise + 1e-30) * np.sqrt(len(height) / (5 * psf_width))
    breadth = section.sum() / (2 * np.sqrt(2 * np.pi) * psf_width * section.max() + 1e-30)
    # The filaments of a cloud are broader than the PSF, and a row of stars is beaded.
    if not snr > _LEAST_SNR * max(breadth, 1) ** 3 or (roughness := ridge.roughness()) > _BEADED:
        return None
    return Streak(
        band, middle + direction * first, direction, height, section, max(roughness, _LEAST_ROUGHNESS)
    )


class _Ridge(NamedTuple):
    """The pixels along a line, with the sky on its two sides taken away."""

    strip: Array
    across: Array
    """The offset of each of the strip's columns."""
    bell: Array
    """About the profile that a streak has there."""
    heights: Array
    height: Array
    """The running median of those."""
    noise: float
    """Of the heights, as the sky beside the line shows it."""

    @classmethod
    def along(
        cls, image: Image, middle: complex, direction: complex, along: Array, psf_width: float, window: int
    ) -> "_Ridge":
        reach = int(2 * _HALF_WIDTH * psf_width) + 4
        across = np.arange(-reach, reach + 1) / 2
        strip, bell = (
            values_at(image, middle + direction * (along[:, None] + 1j * across)),
            np.exp(-((across / psf_width) ** 2) / 2),
        )
        sides = medians(np.array([strip[:, :5], strip[:, -5:]]))
        step = np.abs(sides[0] - sides[1])  # a large one is a star beside it
        strip -= np.where(step <= 4 * medians(step), sides.mean(0), np.nan)[:, None]
        heights = strip @ bell / (bell @ bell)
        height = np.nan_to_num(_running_medians(heights, window)).clip(0)
        return cls(strip, across, bell, heights, height, float(np.nan_to_num(MAD_TO_SIGMA * medians(step))))

    def part(self, own: slice) -> "_Ridge":
        return self._replace(strip=self.strip[own], heights=self.heights[own], height=self.height[own])

    def drift(self, along: Array, window: int) -> Array:
        """The tilt and the offset of the light from the line."""
        slope = np.gradient(self.bell, self.across)
        shifts = -(self.strip @ slope) / (slope @ slope) / (self.height + 1e-30)
        parts = np.array_split(np.arange(len(along)), max(len(along) // window, 2))
        measured = [[along[part].mean(), medians(shifts[part]), self.height[part].mean()] for part in parts]
        places, shifts, heights = np.nan_to_num(measured).T
        trust = np.minimum(heights, max(3 * self.noise, np.median(heights)))
        return np.linalg.lstsq(np.column_stack([places * trust, trust]), shifts.clip(-2, 2) * trust)[0]

    def section(self) -> Array:
        lit = self.height >= np.median(self.height)
        return np.nan_to_num(medians((self.strip[lit] / (self.height[lit, None] + 1e-30)).T))[4:-4].clip(0)

    def roughness(self) -> float:
        """The scatter of the heights that the noise does not explain, as a share of them."""
        excess = np.sqrt(((self.heights - self.height) ** 2 - (1.5 * self.noise) ** 2).clip(0))
        return float(np.nan_to_num(medians(excess / (np.maximum(self.height, self.noise) + 1e-30), 0.68)))


def _running_medians(values: Array, window: int) -> Array:
    padded = np.pad(values, window // 2, constant_values=np.nan)
    return medians(np.lib.stride_tricks.sliding_window_view(padded, window))


def _is_no_galaxy(streak: Streak, stars: Sources, shape: tuple[int, ...], psf: Psf) -> bool:
    """A trail is long and even. A spike rises towards a far brighter star, or to its end at the edge."""
    window, length, summit = _WINDOW * psf.width, len(streak.height), int(streak.height.argmax())
    if streak.height[summit] < _PEAKED * np.median(streak.height) and length > _SHORTEST_TRAIL * psf.width:
        return True
    turned = (stars.x + 1j * stars.y - streak.origin) / streak.direction - summit
    is_near = (np.abs(turned.real) < 2 * window) & (np.abs(turned.imag) < _HALF_WIDTH * psf.width)
    peaks = stars.flux[is_near, streak.band] * psf.centre[streak.band].max()
    beyond = streak.origin + streak.direction * (summit + np.array([-window, window]) / 2)
    is_off = (np.minimum(beyond.real, beyond.imag) < 0) | (beyond.real > shape[1]) | (beyond.imag > shape[0])
    return bool((peaks > _STAR_OVER_SPIKE * streak.height[summit]).any() or is_off.any())
