"""From each source's measurements in all epochs to its motion, and to whether it varies."""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array

from .measurement import Measured
from .series import Dates

_PRIORS = np.array([30, 30, 30, 30, 3.0])
"""Pixels: of x, y, the velocity and the parallax. They are the errors of what the epochs cannot tell."""


class Tracks(NamedTuple):
    shift: Array
    """From the static position, at the date of the positions."""
    motion: Array
    variance: Array
    """Of the motion."""
    residual: Array
    """(epochs, sources, x and y)."""
    freedom: Array
    """The number of coordinates measured, less the five that are fitted."""

    @property
    def evidence(self) -> Array:
        """The χ² against a source at rest."""
        return (self.motion**2 / self.variance).sum(1)


class Variability(NamedTuple):
    """Each is (sources, bands)."""

    mean: Array
    chi2: Array
    freedom: Array

    @property
    def sigmas(self) -> Array:
        """How unlikely a steady source is to scatter so much, in any band or in all together."""
        chi2, freedom = (np.column_stack([each, each.sum(1)]) for each in self[1:])
        spread = 2 / (9 * freedom.clip(1))  # Wilson and Hilferty's cube root makes χ² nearly normal
        return ((np.cbrt(chi2 / freedom.clip(1)) - 1 + spread) / np.sqrt(spread)).max(1)


def fit_tracks(measured: Measured, dates: Dates) -> Tracks:
    design = np.stack([dates.design.real, dates.design.imag], axis=1)
    place, weight = measured.value[..., -2:], dates.known[:, None, None] / measured.variance[..., -2:]
    normal = np.tensordot(weight, design[..., None] * design[..., None, :], ((0, 2), (0, 1)))
    covariance = np.linalg.inv(normal + np.diag(_PRIORS**-2.0))
    values = np.einsum("nij,nj->ni", covariance, np.tensordot(weight * place, design, ((0, 2), (0, 1))))
    residual = (place - np.tensordot(design, values, (2, 1)).swapaxes(1, 2)) * (weight > 0)
    variance, freedom = np.einsum("nii->ni", covariance)[:, 2:], (weight > 0).sum((0, 2)) - len(_PRIORS)
    return Tracks(values[:, 0] + 1j * values[:, 1], values[:, 2:], variance, residual, freedom)


def variability(measured: Measured) -> Variability:
    flux, weight = measured.value[..., :-2], 1 / measured.variance[..., :-2]
    mean = (weight * flux).sum(0) / (weight.sum(0) + 1e-30)
    return Variability(mean, (weight * (flux - mean) ** 2).sum(0), ((weight > 0).sum(0) - 1).clip(0))
