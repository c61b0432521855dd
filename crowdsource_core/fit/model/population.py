"""What a field's own sources say of the odds of a companion, of a galaxy, and of its size."""

from dataclasses import dataclass

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import Mesh, middle, smoothed
from ..kernels.pairs import close_pairs
from .data import Data
from .psf import Psf
from .scene import Scene
from .sources import Sources

RARE = 0.03
"""The chance of a companion below which a wrong PSF is the likelier cause."""
COMMON = 0.2
"""The share of galaxies below which a broad source may as well be several stars."""
_CLOSE = 1.6  # PSF sigmas; a pair any wider leaves a curved residual if it is one source
_CELL = 24
_BRIGHT = 100  # S/N
_GALAXY_CROWDING = 0.01  # bright galaxies in the area of a PSF: the most that a deep image has
_SIZE_SLOPE, SIZE_SCATTER = 1 / 3, 0.4  # of ln σ against ln flux, as in surveys of galaxies
_FEWEST_GALAXIES = 8


@dataclass(frozen=True)
class Population:
    colour: Array
    brightness: Array
    """The sources' fluxes in that colour, sorted."""
    pixels: int
    width: float
    most_galaxies: float
    """Their largest share: galaxies are spread thinly, so where bright sources crowd, those are stars."""
    galaxy_share: float
    """The same, or less if few have been found."""
    size_level: float | None
    """The ln σ of a galaxy of unit flux, if enough bright ones show it."""
    mesh: Mesh
    clustering: Image
    """How many times denser than usual the bright sources are, where that is beyond chance; else 1."""

    @classmethod
    def of(cls, scene: Scene) -> "Population":
        return scene.derived(cls._measure, scene.model.sources, scene.model.psf, scene.data, scene.colours)

    @classmethod
    def _measure(cls, sources: Sources, psf: Psf, data: Data, colours: Array) -> "Population":
        light, area, pixels = sources.flux @ colours[0], psf.area.min(), data.usable_pixels
        bright = light > _BRIGHT * data.sigma.min() * np.sqrt(area)
        most = share = _GALAXY_CROWDING / max(area * bright.sum() / pixels, 2 * _GALAXY_CROWDING)
        known = bright & sources.extended
        if sources.extended.any():
            share = min(share, (known.sum() + 2) / (bright.sum() + 4))
        levels = sources.shape[known, 0] - _SIZE_SLOPE * np.log(light[known])
        level = float(np.median(levels)) if len(levels) >= _FEWEST_GALAXIES else None
        mesh = data.mesh(_CELL)
        counts = mesh.counts(sources.x[bright], sources.y[bright])
        near = 4 * smoothed(counts)
        usual = min(near.mean() + 1e-9, max(float(middle(near.ravel())), 1))
        clustering = np.maximum((near - 2 * np.sqrt(near) - 1) / usual, 1)
        return cls(colours[0], np.sort(light), pixels, psf.width, most, share, level, mesh, clustering)

    def clustering_at(self, sources: Sources) -> Array:
        return self.mesh.at(self.clustering, sources.x, sources.y)

    def share_at(self, sources: Sources) -> Array:
        """The share of sources that are galaxies, at each source's place."""
        return self.galaxy_share / self.clustering_at(sources)

    def chance_of_companion(self, primaries: Sources, light: Array, distance: Array | float) -> Array:
        """The chance that so bright a source lies so close to each primary."""
        density = (len(self.brightness) + 1 - np.searchsorted(self.brightness, light)) / self.pixels
        return np.minimum(
            self.clustering_at(primaries) * density * np.pi * np.maximum(distance, self.width) ** 2, 1
        )

    def close_pairs(self, sources: Sources, rarer_than: float) -> tuple[Array, Array]:
        """The rows of close pairs that chance seldom makes, the brighter first. No row is in two."""
        first, second, distance = close_pairs(sources.x, sources.y, _CLOSE * self.width)
        light = sources.flux @ self.colour
        primary, companion = np.where(light[first] > light[second], [first, second], [second, first])
        chance = self.chance_of_companion(sources[primary], light[companion], distance)
        rare = (
            (chance < rarer_than)
            & ~sources.saturated[primary]
            & ~sources.saturated[companion]
            & (light[companion] > 0)
        )
        pairs = np.column_stack([primary, companion])[rare][np.argsort(chance[rare], kind="stable")]
        is_first = np.zeros(pairs.size, bool)
        is_first[np.unique(pairs, return_index=True)[1]] = True
        primary, companion = pairs[is_first.reshape(-1, 2).all(1)].T
        return primary, companion

    def size_prior(self, light: Array) -> tuple[Array, float]:
        """The mean of ln σ for galaxies of these fluxes, and its precision."""
        if self.size_level is None:
            return np.zeros(light.shape), 0.0
        return self.size_level + _SIZE_SLOPE * np.log(np.maximum(light, 1e-30)), SIZE_SCATTER**-2
