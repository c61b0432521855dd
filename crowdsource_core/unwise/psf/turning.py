"""Turning a point-symmetric image about its centre, averaged over a range of angles.

The image is resampled once onto rings and summed along each. The mean over any arc is then the
difference of two look-ups, so a quarter turn of smear costs no more than none.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.arrays import Array
from crowdsource_core.fit.kernels.simd import borrowing, kernel

# Ring k lies at radius (k / _RING_DENSITY)², which crowds the rings where the undersampled core needs them.
_RING_DENSITY = 40
_SECTORS = 512  # over half a turn; the other half repeats it
_PADDING = 16  # keeps the spline prefilter from wrapping around


class TurnableImage:
    """An odd square image, unchanged by half a turn and zero outside its border.

    It is drawn with `zoom` pixels across each of its own, and then sums to its `light`.
    """

    def __init__(self, image: NDArray[np.floating], zoom: int = 1) -> None:
        self.light, self._zoom = float(image.sum()) * zoom**2, zoom
        self._ring_sums = _ring_sums(_quintic_coefficients(image), len(image) // 2)

    def turned(self, angle: float, spread: float, radius: int) -> NDArray[np.float32]:
        """The mean of the image turned from +y towards −x by `angle` ± `spread` / 2, in degrees."""
        sectors_per_degree = _SECTORS / 180
        width = max(spread * sectors_per_degree, 1.0)
        x, y, rings, slants = _octant(radius)
        return _arc_means(
            self._ring_sums, angle * sectors_per_degree, width, x, y, rings / self._zoom**0.5, slants
        )


def _quintic_coefficients(image: NDArray[np.floating]) -> NDArray[np.float64]:
    """Coefficients of the quintic B-spline through the pixels; the centre keeps index `half + _PADDING`."""
    size = 40 * math.ceil((len(image) + 2 * _PADDING) / 40)  # a length that the FFT likes
    padded = np.pad(image.astype(np.float64), (_PADDING, size - len(image) - _PADDING))
    phase = 2 * np.pi * np.fft.fftfreq(size)
    response = (66 + 52 * np.cos(phase) + 2 * np.cos(2 * phase)) / 120
    return np.fft.irfft2(np.fft.rfft2(padded) / np.outer(response, response[: size // 2 + 1]))


_COSINES, _SINES = (along((np.arange(_SECTORS) + 0.5) * np.pi / _SECTORS) for along in (np.cos, np.sin))


@borrowing
def _quintic_weights(t: float) -> tuple[float, float, float, float, float, float]:
    """120 times the weights of the six coefficients around a point `t` past the third."""
    s = 1 - t
    return (
        s**5,
        (1 + s) ** 5 - 6 * s**5,
        (2 + s) ** 5 - 6 * (1 + s) ** 5 + 15 * s**5,
        (2 + t) ** 5 - 6 * (1 + t) ** 5 + 15 * t**5,
        (1 + t) ** 5 - 6 * t**5,
        t**5,
    )


@borrowing
def _spline_at(coefficients: NDArray[np.float64], x: float, y: float) -> float:
    column, row = int(x), int(y)
    across, down = _quintic_weights(x - column), _quintic_weights(y - row)
    total = 0.0
    for j in range(6):
        line = 0.0
        for i in range(6):
            line += across[i] * coefficients[np.uintp(row - 2 + j), np.uintp(column - 2 + i)]
        total += down[j] * line
    return total / 120**2


@kernel
def _ring_sums(coefficients: NDArray[np.float64], half: int) -> NDArray[np.float64]:
    """Running sums along each ring; sector s spans angles s to s + 1, in units of π / _SECTORS."""
    rings = int(_RING_DENSITY * math.sqrt(half * math.sqrt(2))) + 2
    sums = np.zeros((rings, _SECTORS + 1))
    for ring in range(rings):
        radius = (ring / _RING_DENSITY) ** 2
        for sector in range(_SECTORS):
            x, y = radius * _COSINES[sector], radius * _SINES[sector]
            inside = max(abs(x), abs(y)) <= half + 0.5
            value = _spline_at(coefficients, x + half + _PADDING, y + half + _PADDING) if inside else 0.0
            sums[ring, sector + 1] = sums[ring, sector] + value
    return sums


@borrowing
def _sum_up_to(sums: NDArray[np.float64], ring: int, outwards: float, sector: float) -> float:
    """The running sum up to a sector, interpolated so far `outwards` from a ring to the next."""
    whole = math.floor(sector)
    laps, index, total = whole // _SECTORS, np.uintp(whole % _SECTORS), 0.0
    for line, share in ((np.uintp(ring), 1 - outwards), (np.uintp(ring + 1), outwards)):
        before, after = sums[line, index], sums[line, index + np.uintp(1)]
        total += share * (laps * sums[line, _SECTORS] + before + (sector - whole) * (after - before))
    return total


@lru_cache(maxsize=4)
def _octant(radius: int) -> tuple[Array, Array, Array, Array]:
    """The x, y, ring and sector of an eighth of the pixels, from the centre outwards as the sums lie."""
    far, near = np.tril_indices(radius + 1)
    order = np.argsort(far**2 + near**2)
    far, near = far[order], near[order]
    return far, near, _RING_DENSITY * np.hypot(far, near) ** 0.5, np.arctan2(near, far) * (_SECTORS / np.pi)


@kernel
def _arc_means(
    sums: Array, turn: float, width: float, fars: Array, nears: Array, rings: Array, slants: Array
) -> NDArray[np.float32]:
    radius = fars[-1]
    image = np.zeros((2 * radius + 1, 2 * radius + 1), np.float32)
    for i in range(len(rings)):
        if rings[i] >= len(sums) - 1:
            break
        far, near, slant, ring = fars[i], nears[i], slants[i], int(rings[i])
        # Four pixels share each radius and arctangent, and the half-turn symmetry makes them eight.
        for x, y, sector in (
            (far, near, slant),
            (near, far, _SECTORS / 2 - slant),
            (-near, far, _SECTORS / 2 + slant),
            (-far, near, _SECTORS - slant),
        ):
            before = _sum_up_to(sums, ring, rings[i] - ring, sector - turn - width / 2)
            after = _sum_up_to(sums, ring, rings[i] - ring, sector - turn + width / 2)
            image[radius + y, radius + x] = image[radius - y, radius - x] = (after - before) / width
    return image
