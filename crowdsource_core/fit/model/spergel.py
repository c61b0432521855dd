"""The profile of a small galaxy: Spergel's, whose spectrum is (1 + kᵀCk / 2a)⁻ᵃ for second moments C.

An index a of 1.5 is an exponential disc, 0.4 is close to de Vaucouleurs' profile, and a large one is a
Gaussian. Its shape is ln σ, e₁, e₂ and ln a.
"""

from functools import cache

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.simd import borrowing

INDICES = 0.25, 6.0
"""The least and the greatest a."""
_ONE, _LN2 = np.float32(1), np.float32(np.log(2))
_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)


@borrowing
def _log(x: np.float32) -> np.float32:
    """The natural logarithm to six digits. Unlike the library's, it vectorises."""
    power = np.int32(np.int32(np.float32(x).view(np.int32) - _ROOT_HALF) >> 23)
    rest = np.int32(np.float32(x).view(np.int32) - (power << 23)).view(np.float32)
    z = (rest - _ONE) / (rest + _ONE)
    return np.float32(power) * _LN2 + (z + z) * (
        _ONE + z * z * (np.float32(1 / 3) + z * z * np.float32(0.206))
    )


@borrowing
def _decay(t: np.float32) -> np.float32:
    """exp(−t) for a positive t, to six digits. Unlike the library's, it vectorises."""
    t = min(t, np.float32(40))
    halvings = np.int32(t / _LN2 + np.float32(0.5))
    z = np.float32(halvings) * _LN2 - t
    tail = np.float32(1 / 6) + z * (np.float32(0.0419) + z * np.float32(1 / 120))
    return (_ONE + z * (_ONE + z * (np.float32(1 / 2) + z * tail))) * np.int32((127 - halvings) << 23).view(
        np.float32
    )


@borrowing
def spergel_spectrum(shape: Array, grid: Image, factors: Image) -> None:
    """Fill `factors` as `Kind.spectrum` describes."""
    k, out = grid.reshape(len(grid), -1), factors.reshape(len(factors), -1)
    kx, ky, x2, y2, cross = k[1], k[2], k[3], k[4], k[5]
    scale, index = np.float32(np.exp(2 * shape[0] - shape[3]) / 2), np.float32(np.exp(shape[3]))
    e1, e2 = np.float32(shape[1]), np.float32(shape[2])
    s = np.sqrt(_ONE + e1 * e1 + e2 * e2)
    xx, yy, xy = scale * (s + e1), scale * (s - e1), scale * (e2 + e2)
    value, logarithm = out[0], out[-1]
    for i in range(len(value)):
        logarithm[i] = _log(_ONE + xx * x2[i] + yy * y2[i] + xy * cross[i])
    if len(factors) == 1:
        for i in range(len(value)):
            value[i] = _decay(index * value[i])
        return
    for i in range(len(value)):
        value[i] = _decay(index * logarithm[i])
    by_x, by_y, by_size, by_e1, by_e2, by_index = out[1], out[2], out[3], out[4], out[5], out[6]
    for i in range(len(value)):
        by_x[i], by_y[i] = kx[i] * value[i], ky[i] * value[i]
    for i in range(len(value)):
        u = xx * x2[i] + yy * y2[i] + xy * cross[i]
        by_size[i] = -(index + index) * u * value[i] / (_ONE + u)
        by_index[i] = index * value[i] * (u / (_ONE + u) - by_index[i])
    for i in range(len(value)):
        slope = -index * scale * value[i] / (_ONE + xx * x2[i] + yy * y2[i] + xy * cross[i])
        by_e1[i] = (e1 / s * (x2[i] + y2[i]) + x2[i] - y2[i]) * slope
        by_e2[i] = (e2 / s * (x2[i] + y2[i]) + cross[i] + cross[i]) * slope


@cache
def half_light_table() -> tuple[Array, Array]:
    """The half-light radius in σ, against ln a. The profile is Gaussians of Gamma-distributed variances."""
    index, radius = np.geomspace(*INDICES, 24)[:, None], np.linspace(0.1, 1.3, 60)
    variance = np.geomspace(1e-12, 100, 600)
    share = variance**index * np.exp(-index * variance)
    beyond = share / share.sum(1, keepdims=True) @ np.exp(-(radius**2) / (2 * variance[:, None]))
    return np.log(index[:, 0]), np.array([np.interp(-0.5, -each, radius) for each in beyond])
