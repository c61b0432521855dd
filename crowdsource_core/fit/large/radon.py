"""The straight ridges of an image, from a fast Radon transform of its clipped fine detail."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.convolution import correlate
from ..kernels.mesh import MAD_TO_SIGMA, middle
from ..kernels.simd import borrowing, filling, kernel

_LENGTH = 32  # binned pixels along a segment
_CLIP = 1.5  # sigma, so that a star counts for no more than a faint trail does
_THRESHOLD = 5.8  # sigma; a segment that passes it is then followed, and must prove itself
_SHARP = np.pad(np.ones((1, 1, 1), np.float32), ((0, 0), (2, 2), (2, 2))) - np.float32(1 / 25)


def ridge_segments(image: Image, weight: Image, binning: int) -> list[tuple[complex, complex]]:
    """The middle of each segment, as x + iy, and the step from there to its end; the clearest first."""
    rows, columns = (side // binning for side in image.shape)
    if min(rows, columns) < _LENGTH:
        return []
    light, roots = _binned(image, weight, binning, np.zeros((2, rows + 4, columns + 4), np.float32))
    seen = correlate((roots[None] == 0).astype(np.float32), np.ones_like(_SHARP))[0] == 0
    detail = (correlate(light[None], _SHARP)[0] * roots * seen)[2:-2, 2:-2]
    if not (sample := np.abs(detail[::5, ::5]))[sample > 0].size:
        return []
    limit = _CLIP * MAD_TO_SIGMA * middle(sample[sample > 0])
    detail, found = detail.clip(-limit, limit), list[tuple[float, complex, complex]]()
    for view, along, across in ((detail, 1j, 1), (np.ascontiguousarray(detail.T), 1, 1j)):
        row, slope, column, strength = _strong_segments(view)
        ends = (along * (_LENGTH - 1) + across * slope) / 2
        middles = (along * row + across * column + ends + 0.5 + 0.5j) * binning - 0.5 - 0.5j
        found += zip(strength, middles, ends * binning, strict=True)
    return [segment[1:] for segment in sorted(found, key=lambda segment: -segment[0])]


@kernel
def _binned(image: Image, weight: Image, binning: int, out: Image) -> Image:
    """The sums of blocks and the roots of their least weights, within a margin of two."""
    for row in range(out.shape[1] - 4):
        for column in range(out.shape[2] - 4):
            total, least = np.float32(0), np.float32(3e38)
            for y in range(row * binning, (row + 1) * binning):
                for x in range(column * binning, (column + 1) * binning):
                    total, least = (
                        total + image[np.uintp(y), np.uintp(x)],
                        min(least, weight[np.uintp(y), np.uintp(x)]),
                    )
            out[0, row + 2, column + 2], out[1, row + 2, column + 2] = total, np.sqrt(least)
    return out


def _strong_segments(image: Image) -> tuple[Array, Array, Array, Array]:
    """The first row, shift along x, first column and strength of the best segment at each place."""
    height, width = image.shape
    tops = np.minimum(np.arange(0, height - _LENGTH // 2, _LENGTH // 2), height - _LENGTH)
    best, slopes = np.zeros((2, len(tops), width), np.float32)
    ridges, sums = (
        np.empty((len(tops), 2, width), np.float32),
        np.zeros((2, _LENGTH, width + 3 * _LENGTH), np.float32),
    )
    _best_ridges(np.pad(image, ((0, 0), (_LENGTH, 2 * _LENGTH))), tops, sums, best, slopes, ridges)
    sigma = np.sqrt(np.pi / 2) * np.abs(ridges).sum(dtype=float) / max(np.count_nonzero(ridges), 1) + 1e-30
    strip, column = np.nonzero(best > _THRESHOLD * sigma)
    slope = slopes[strip, column].astype(float)
    return tops[strip], slope, column - slope / 2, best[strip, column] / sigma


@filling
def _best_ridges(padded: Image, tops: Array, sums: Image, best: Image, slopes: Image, sample: Image) -> None:
    """The highest ridge through each column of each strip, and its slope. `sample` gets one slope's."""
    for strip in range(len(tops)):
        for is_reversed in range(2):
            for row in range(_LENGTH):
                source, target = (
                    padded[tops[strip] + (_LENGTH - 1 - row if is_reversed else row)],
                    sums[0, row],
                )
                for column in range(len(target)):
                    target[column] = source[column]
            lines, most, shifts = sums[_line_sums(sums)], best[strip], slopes[strip]
            for turn in range(1, _LENGTH + 1):
                slope = (turn + _LENGTH // 3) % _LENGTH  # the sample is of the last
                line, ridge = lines[slope, _LENGTH - slope // 2 - 2 :], sample[strip, is_reversed]
                for column in range(len(most)):  # against the lines beside it, which a crowd lowers as much
                    ridge[column] = line[column + 2] - np.float32(0.5) * (line[column] + line[column + 4])
                for column in range(len(most)):
                    is_better = ridge[column] > most[column]
                    most[column] = ridge[column] if is_better else most[column]
                    shifts[column] = (
                        np.float32(-slope if is_reversed else slope) if is_better else shifts[column]
                    )


@borrowing
def _line_sums(sums: Image) -> int:
    """The sums down the rows of the first plane, for each shift from the first row to the last.

    Each line is two of half its length. The two planes take turns, and it says which has the sums.
    """
    now, length, width = 0, 1, sums.shape[2] - _LENGTH
    while length < _LENGTH:
        for first in range(0, _LENGTH, 2 * length):
            for slope in range(2 * length):
                upper, target = sums[now, first + slope // 2], sums[1 - now, first + slope]
                lower = sums[now, first + length + slope // 2, (slope + 1) // 2 :]
                for column in range(width):
                    target[column] = upper[column] + lower[column]
        now, length = 1 - now, 2 * length
    return now
