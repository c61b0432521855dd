"""The sources that other images have shown, and their move from one grid of pixels to another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array

from ..model.kinds import GALAXY, LARGE_GALAXY, POINT
from ..model.large_galaxy import LargeGalaxy
from ..model.scene import Scene
from ..model.shapes import major_sigma
from ..model.sources import Sources

PixelMap = Callable[[Array, Array], tuple[Array, Array]]
"""From the x and y of one grid to those of another."""

_SEEN = 3  # S/N
GROWTH = 4
"""The most by which a galaxy's size differs between bands, as when one shows only its bulge."""
_HIDDEN_SIZE = 12  # the S/N at which a galaxy as wide as the PSF first shows its size


@dataclass(frozen=True)
class Known:
    sources: Sources
    """Points and galaxies. Their one flux is the inverse of their best rank in brightness, in any image."""
    error: Array
    """Of each place, in pixels."""
    largest: Array
    """The greatest σ that each could have, for all that those images show."""
    is_distinct: Array
    """Whether each is surely a source of its own, and no piece of a galaxy whose light the noise hid."""

    @classmethod
    def at(cls, x: Array, y: Array, error: float = 0.0) -> "Known":
        return cls(
            Sources.at(x, y, np.zeros((len(x), 1))),
            *(np.full(len(x), each) for each in (error, np.inf, True)),
        )

    @classmethod
    def measured(cls, sources: Sources, snr: Array, psf_width: Array | float, plain: float = 0) -> "Known":
        """Sources that an image with a PSF of that σ has shown at some S/N.

        If other images may be deeper, only those over a `plain` S/N are taken to be all that they seem.
        """
        snr = np.nan_to_num(snr).clip(_SEEN)
        largest = np.maximum(GROWTH * major_sigma(sources), psf_width * np.sqrt(_HIDDEN_SIZE / snr))
        ranked = Sources.at(sources.x, sources.y, _prominence(snr)).shaped(sources.kind, sources.shape)
        return cls(ranked, np.sqrt(2) * psf_width / snr, np.where(snr > plain, largest, np.inf), snr > plain)

    @classmethod
    def of_scene(cls, scene: Scene) -> "Known":
        """Its sources, on its canvas."""
        found, galaxies = scene.model.sources, scene.model.large_galaxies
        kind, shape = np.where(found.extended, found.kind, POINT), found.shape.copy()
        for row in np.flatnonzero(found.kind == LARGE_GALAXY).tolist():
            galaxy = min(galaxies, key=lambda each: float(each.distance(found.x[row], found.y[row])))
            kind[row], shape[row, :3] = GALAXY, galaxy.shape[0, :3]
        return cls.measured(found.shaped(kind, shape), scene.snr, scene.model.psf.width)

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, rows: Array) -> "Known":
        return Known(self.sources[rows], *(each[rows] for each in self._arrays))

    def __add__(self, other: "Known") -> "Known":
        return Known(self.sources + other.sources, *map(np.append, self._arrays, other._arrays))

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.error, self.largest, self.is_distinct

    def with_rows(self, rows: Array, other: "Known") -> "Known":
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(other))
        return (self + other)[order]

    def shaped_as(self, other: "Known") -> "Known":
        return replace(self, sources=self.sources.shaped(other.sources.kind, other.sources.shape))

    def as_faintest(self) -> "Known":
        return replace(self, sources=replace(self.sources, flux=0 * self.sources.flux))

    def moved(self, dx: Array | float, dy: Array | float) -> "Known":
        return replace(self, sources=self.sources.moved(dx, dy))

    def seen_at(self, snr: Array) -> "Known":
        """The sources once another image has shown them at this S/N."""
        prominence = np.maximum(self.sources.flux, _prominence(snr) * (snr > _SEEN)[:, None])
        return replace(self, sources=replace(self.sources, flux=prominence))

    def mapped(self, to_grid: PixelMap) -> "Known":
        sources = self.sources
        x, y, jacobian = local_map(to_grid, sources.x, sources.y)
        shape = sources.shape.copy()
        shape[sources.extended] = mapped_shapes(shape[sources.extended], jacobian[sources.extended])
        scale = scale_of(jacobian)
        return Known(
            replace(sources, x=x, y=y, shape=shape),
            self.error * scale,
            self.largest * scale,
            self.is_distinct,
        )


def mapped_galaxies(galaxies: Sequence[LargeGalaxy], to_grid: PixelMap) -> tuple[LargeGalaxy, ...]:
    """Large galaxies on another grid, with their geometry held. Their fluxes and boxes are stale."""
    places = np.array([(each.x, each.y) for each in galaxies]).reshape(-1, 2)
    mapped = []
    for galaxy, x, y, jacobian in zip(galaxies, *local_map(to_grid, *places.T), strict=True):
        geometry = np.append([x, y], mapped_shapes(galaxy.shapes, np.array([jacobian] * 2)))
        start = galaxy.start._replace(
            x=x, y=y, radius=galaxy.radius * float(scale_of(jacobian)), is_listed=True
        )
        if np.isfinite(geometry).all():
            mapped.append(galaxy.held(start, geometry))
    return tuple(mapped)


def _prominence(brightness: Array) -> Array:
    brightness = np.nan_to_num(brightness)
    return 1 / (len(brightness) - np.searchsorted(np.sort(brightness), brightness))[:, None]


def local_map(to_grid: PixelMap, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The x and y of some places on another grid, and the Jacobian at each: (places, 2, 2)."""
    here, right, up = (np.column_stack(to_grid(x + dx, y + dy)) for dx, dy in ((0, 0), (1, 0), (0, 1)))
    return here[:, 0].copy(), here[:, 1].copy(), np.stack([right - here, up - here], axis=2)


def scale_of(jacobian: Array) -> Array:
    (a, b), (c, d) = np.moveaxis(jacobian, (-2, -1), (0, 1))
    return np.sqrt(np.abs(a * d - b * c))


def mapped_shapes(shapes: Array, jacobian: Array) -> Array:
    """Shapes that start with a logarithmic size, e₁ and e₂, as `kinds.py` defines them, on another grid."""
    e1, e2, scale = shapes[:, 1], shapes[:, 2], scale_of(jacobian)
    s = np.sqrt(1 + e1**2 + e2**2)
    moments = np.einsum("nij,jkn,nlk->iln", jacobian, np.array([[s + e1, e2], [e2, s - e1]]), jacobian)
    (xx, xy), (_, yy) = moments / scale**2
    return np.column_stack([shapes[:, 0] + np.log(scale), (xx - yy) / 2, xy, shapes[:, 3:]])
