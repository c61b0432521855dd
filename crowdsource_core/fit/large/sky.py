"""The sky under a large galaxy: a plane, and clouds with the spectrum of interstellar dust.

The clouds' strength is measured, so a flux has a small error on blank sky and a large one in nebulosity.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..model.large_galaxy import CELLS

_ALONG = (np.arange(CELLS) + 0.5) / CELLS
_ORDERS = np.array([0, 0, 1, 2, 3, 4, 5, 6])  # a constant, a slope, and cosines
_WAVES = np.cos(np.pi * np.outer(_ORDERS, _ALONG)).astype(np.float32)
_WAVES[1] = 2 * _ALONG - 1
_SIDE, _TERMS = len(_ORDERS), len(_ORDERS) ** 2
_PAIRS = (_WAVES[:, None].astype(float) * _WAVES).reshape(-1, CELLS)
_IS_CLOUD = ~np.isin(np.arange(_TERMS), [0, 1, _SIDE])
_STIFFNESS = np.hypot(*np.meshgrid(_ORDERS, _ORDERS)).clip(1).ravel() ** 3 * _IS_CLOUD


@dataclass(frozen=True)
class Sky:
    terms: Array
    """(bands, terms)."""
    strength: Array
    """The variance of each band's broadest clouds."""

    @classmethod
    def level(cls, level: Array, strength: Array) -> "Sky":
        return cls(np.outer(level, np.arange(_TERMS) == 0), strength)

    def light(self, *, only_clouds: bool = False) -> Image:
        terms = self.terms * (_IS_CLOUD | (not only_clouds))
        return _WAVES.T @ terms.reshape(-1, _SIDE, _SIDE).astype(np.float32) @ _WAVES

    def equations(self, planes: Image, weight: Image) -> "Equations":
        """Those of some planes, the last being the residual, if the sky follows any change of theirs."""
        bands, weighted = len(planes), planes * weight[:, None]
        with_sky = (_WAVES @ weighted @ _WAVES.T).reshape(bands, -1, _TERMS).swapaxes(1, 2).astype(float)
        of_sky = (_PAIRS @ weight @ _PAIRS.T).reshape(bands, *[_SIDE] * 4).swapaxes(2, 3)
        prior = _STIFFNESS / (self.strength[:, None] + 1e-30) + 1e-9 * weight.sum((1, 2))[:, None] + 1e-100
        with_sky[..., -1] -= prior * self.terms
        of_sky = of_sky.reshape(bands, _TERMS, _TERMS) + prior[..., None] * np.eye(_TERMS)
        followed = np.linalg.solve(of_sky, with_sky)
        planes, weighted = (each.reshape(bands, -1, CELLS**2) for each in (planes, weighted))
        products = weighted @ planes.swapaxes(1, 2) - with_sky.swapaxes(1, 2) @ followed
        measured = (1 - prior / of_sky.diagonal(0, 1, 2)) @ _IS_CLOUD  # the terms are nearly orthogonal
        return Equations(products, followed, measured.clip(0.5))

    def after(self, equations: "Equations", steps: Array, least: Array) -> "Sky":
        """The sky once each band's planes have changed by those steps, with at least that strength."""
        terms = (
            self.terms
            + equations.followed[..., -1]
            - (equations.followed[..., :-1] @ steps[..., None])[..., 0]
        )
        return Sky(terms, np.maximum(terms**2 @ _STIFFNESS / equations.measured, least))


class Equations(NamedTuple):
    """For each band."""

    products: Array
    """Of the planes with each other."""
    followed: Array
    """The change of the sky that fits each plane."""
    measured: Array
    """How many of the clouds' terms the data, and not their prior, have set."""
