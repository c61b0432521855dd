"""The normal equations of one group of `local.py`, from planes of pixels.

The planes are the residual; each source with its derivatives; and each neighbour with its own.
"""

from typing import NamedTuple

from crowdsource_core.arrays import Array, Image

from ..kernels.boxes import add_line
from ..kernels.fourier import shift_spectra, transform
from ..kernels.simd import WIDE, borrowing, load16, load_wide, store, totals, zeros16, zeros_wide
from ..model import kinds


class Workspace(NamedTuple):
    """What the groups of a batch work in, one after another."""

    planes: Image
    spans: Array
    """Each plane is blank beyond its span of pixels."""
    column: Array
    scale: Array
    """In each band, a plane times its `scale` is a `column` of the equations."""
    factors: Image
    twiddles: Image
    shifted: Image
    """These three are for `transform`."""
    products: Image


@borrowing
def place_neighbours(stamps: Image, offsets: Array, count: int, first: int, workspace: Workspace) -> None:
    """Lay the neighbours' stamps on the workspace's planes, from the `first` on."""
    planes, spans = workspace.planes, workspace.spans
    size, bands, side = planes.shape[-1], stamps.shape[1], stamps.shape[-1]
    spans[:, 0], spans[:, 1] = 0, size**2
    for pixel in range(first * planes[0].size, (first + 3 * count) * planes[0].size, 16):
        store(planes, pixel, zeros16())
    for k in range(3 * count):
        top, left = offsets[k // 3, 0], offsets[k // 3, 1]
        spans[first + k, 0], spans[first + k, 1] = max(top, 0) * size, min(top + side, size) * size
        skip, length = max(-left, 0), min(side, size - left) - max(-left, 0)
        for band in range(bands):
            plane = ((first + k) * planes.shape[1] + band) * size**2 + top * size + left + skip
            stamp = ((k // 3 * bands + band) * 3 + k % 3) * side**2 + skip
            for row in range(max(-top, 0), min(side, size - top)):
                add_line(planes, plane + row * size, stamps, stamp + row * side, length, 1.0)


@borrowing
def linearise(
    light: Image, weight: Image, spectra: Image, waves: Image, grid: Image, kind: Array, shapes: Array,
    parameters: Array, each: int, workspace: Workspace, normal: Array, gradient: Array,
) -> float:  # fmt: skip
    """χ² at these parameters, and its normal equations."""
    planes, spans, column, scale, factors, twiddles, shifted, products = workspace
    bands, pixels = len(light), light.shape[-1] ** 2
    members, used = len(kind), 1
    for pixel in range(0, bands * pixels, 16):
        store(planes, pixel, load16(light, pixel))
    for member in range(members):
        first = member * each
        shift_spectra(spectra, parameters[first + bands], parameters[first + bands + 1], twiddles, shifted)
        needed, profile = 3 + shapes[member], grid
        if shapes[member]:
            profile = factors[:needed]
            kinds.fill_spectrum(kind[member], parameters[first + bands + 2 :], grid, profile)
        for k in range(needed):
            transform(shifted, profile, k, k == 1 or k == 2, waves, planes, (used + k) * planes[0].size)
            for band in range(bands):
                column[used + k, band] = first + (bands + k - 1 if k else band)
                scale[used + k, band] = parameters[first + band] if k else 1
        for band in range(bands):
            _subtract(planes, spans, used, band, parameters[first + band])
        used += needed
    for first in range(members * each, len(parameters), bands + 2):
        for k in range(3):
            for band in range(bands):
                column[used, band], scale[used, band] = first + (bands + k - 1 if k else band), 1
                _subtract(planes, spans, used, band, parameters[column[used, band]])
            used += 1
    misfit = 0.0
    normal[:], gradient[:] = 0, 0
    for band in range(bands):
        for j in range(0, used, 2):
            last = min(j + 1, used - 1)
            span = min(spans[j, 0], spans[last, 0]), max(spans[j, 1], spans[last, 1])
            for k in range(0, last + 1, 4):
                _multiply(planes, weight, band, j, k, span, products)
        misfit += products[0, 0, 0]
        for j in range(1, used):
            gradient[column[j, band]] += products[j // 2, 0, j % 2] * scale[j, band]
            for k in range(1, j + 1):
                product = products[j // 2, k, j % 2] * scale[j, band] * scale[k, band]
                normal[column[j, band], column[k, band]] += product
                normal[column[k, band], column[j, band]] += product * (j != k)
    return misfit


@borrowing
def _multiply(
    planes: Image, weight: Image, band: int, j: int, k: int, span: tuple[int, int], out: Image
) -> None:
    """The weighted products of two planes from j with four from k, which load each vector once.

    `out` has the two side by side: (pairs of planes, planes, 2).
    """
    start, apart = band * planes.shape[-1] ** 2, planes[0].size
    a = b = c = d = e = f = g = h = zeros_wide()
    for pixel in range(start + span[0], start + span[1], WIDE):
        trust, at = load_wide(weight, pixel), k * apart + pixel
        one = load_wide(planes, j * apart + pixel) * trust
        two = load_wide(planes, (j + 1) * apart + pixel) * trust
        p, q = load_wide(planes, at), load_wide(planes, at + apart)
        r, s = load_wide(planes, at + 2 * apart), load_wide(planes, at + 3 * apart)
        a, b, c, d = a + one * p, b + one * q, c + one * r, d + one * s
        e, f, g, h = e + two * p, f + two * q, g + two * r, h + two * s
    store(out, 2 * (j // 2 * out.shape[1] + k), totals((a, e, b, f, c, g, d, h)))


@borrowing
def _subtract(planes: Image, spans: Array, plane: int, band: int, amount: float) -> None:
    pixels = planes.shape[-1] ** 2
    apart = plane * planes.shape[1] * pixels
    for pixel in range(band * pixels + spans[plane, 0], band * pixels + spans[plane, 1], 16):
        store(planes, pixel, load16(planes, pixel) - load16(planes, apart + pixel) * amount)
