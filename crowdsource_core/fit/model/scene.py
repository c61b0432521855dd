"""The state of a fit: the data on a padded canvas, and the model of it so far."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import Mesh
from ..kernels.simd import kernel
from ..observation import Observation
from ..settings import FitSettings
from .defects import find_defects
from .drawing import add_stamps, draw_cores
from .psf import Psf
from .sources import Sources
from .stamps import Stamps, masked_stamps
from .view import View
from .whitening import Whitening

MARGIN = 16
"""Blank pixels around the image, so that kernels need no bounds checks."""
BORDER = 2.0
"""Sources may lie this far off the image, where they still explain light at its edge."""
_FAINTEST_WING = 0.1  # of the scatter of the pixels
_FAINTEST_HALO = 10


class Scene:
    """Positions are in canvas pixels. Change the model through the `set_` methods, which keep it current."""

    def __init__(self, observation: Observation, psf: Psf, settings: FitSettings) -> None:
        image, weight = observation.image, observation.weight
        bands, height, width = image.shape
        self.settings = settings
        self.colours = np.array(settings.detection_colours(bands), np.float32)
        self.box = slice(MARGIN, MARGIN + height), slice(MARGIN, MARGIN + width)
        self.shape = _canvas_side(height), _canvas_side(width)
        usable = (weight > 0) & np.isfinite(weight) & np.isfinite(image)
        self.image, self.weight = (self._padded(np.where(usable, a, 0), np.float32) for a in (image, weight))
        self.defects = np.zeros(self.image.shape, bool)
        if settings.adaptive:
            self.defects = find_defects(self.image, self.weight, psf)
            self.image[self.defects] = self.weight[self.defects] = 0
        self.no_deblend, self.sharp_only = (
            np.zeros(self.shape, bool) if mask is None else self._padded(mask, bool)
            for mask in (observation.no_deblend, observation.sharp_only)
        )
        self.noise = np.array([_typical_noise(band) for band in self.weight])
        self.usable_pixels = max(int(np.count_nonzero(usable.any(0))), 1)

        self.psf, self.plain_view = psf, View.of(psf, self.weight)
        self.first_psf, self.view = psf, self.plain_view
        self.whitening: Whitening | None = None
        self.sources = self.outside_stars = Sources.none(bands)
        self.sky = np.zeros_like(self.image)
        self.wings = self.glare = np.zeros_like(self.image)
        self.nebulosity: Image | None = None
        """From 0 on blank sky to 1 where the sky must follow small structure."""
        self.scatter_mesh = self.mesh(16)
        self.scatter = np.ones((len(self.colours), *self.scatter_mesh.cells), np.float32)
        """Of each colour's significance image, in the cells of the scatter mesh."""
        self.psf_change: Image | None = None
        """What refinement has added to `first_psf`."""
        self.psf_misfit = 0.0
        """How far the cores of bright stars differ from the PSF, as a share of its peak."""
        self.psf_variation = 0.0
        """The part of that which noise does not explain."""
        self.psf_trusted_until = 0
        """The pass before which the PSF is not checked again."""

    def mesh(self, cell: float) -> Mesh:
        return Mesh.over(self.shape, self.box, cell)

    def is_nebulous(self, sources: Sources) -> Array:
        if self.nebulosity is None:
            return np.zeros(len(sources), bool)
        return self.nebulosity[sources.pixels] > 0.5

    def confined(self, sources: Sources) -> Sources:
        """The sources, with any that have strayed from the image brought back to its border.

        Every move ends here, even one to NaN, which is what lets the kernels skip bounds checks.
        """
        y, x = (
            np.fmin(np.fmax(along, span.start - 0.5 - BORDER), span.stop - 0.5 + BORDER)
            for along, span in zip((sources.y, sources.x), self.box, strict=True)
        )
        return replace(sources, x=x, y=y)

    def set_sources(self, sources: Sources) -> None:
        self.sources = sources
        self._forget("cores", "residual", "filtered_residual")

    def set_sky(self, sky: Image) -> None:
        self.sky = sky
        self._forget("residual", "filtered_residual")

    def set_whitening(self, whitening: Whitening) -> None:
        self.whitening = whitening
        self.view = View.of(self.psf, self.weight, whitening)
        self._forget("filtered_residual")

    def set_psf(self, psf: Psf, change: Image) -> None:
        # The weights of the fluxes barely depend on the PSF, so they are not computed again.
        self.psf, self.psf_change = psf, change
        self.plain_view, self.view = (replace(view, psf=psf) for view in (self.plain_view, self.view))
        self._forget("cores", "residual", "filtered_residual")

    def draw_wings(self) -> None:
        """Bring up to date the light beyond the cores, which changes too little to redraw at each step.

        `glare` is the light that the PSF predicts least well: wings, ringing, and all of a saturated star.
        """
        scatter = self.noise if self.whitening is None else np.sqrt(self.whitening.residual_variance)
        sources, level = self.sources, _FAINTEST_WING * scatter
        self.wings = np.zeros_like(self.image)
        add_stamps(self.wings, self.psf.wings, sources, level)
        add_stamps(self.wings, self.psf.stamps, self.outside_stars, level)
        self.glare = self.wings.copy()
        add_stamps(self.glare, self.psf.core, sources[sources.saturated], level, exact=False)
        unsaturated = sources[~sources.saturated]
        add_stamps(self.glare, self.psf.halo, unsaturated, _FAINTEST_HALO * scatter, exact=False)
        if self.settings.adaptive:
            add_stamps(self.glare, self.first_psf.ringing, sources, 3 * scatter, exact=False)
        self._forget("residual", "filtered_residual")

    def stamps(self, sources: Sources) -> Stamps:
        return masked_stamps(self.view, self.weight, sources, self._near_mask[sources.pixels])

    @cached_property
    def best_weight(self) -> Image:
        return self.weight.max(0)

    @cached_property
    def _near_mask(self) -> Array:
        near: Array = self.weight.min(0) == 0
        for _ in range(self.psf.stamp_size // 2 + 1):
            near[1:] |= near[:-1]
            near[:-1] |= near[1:]
            near[:, 1:] |= near[:, :-1]
            near[:, :-1] |= near[:, 1:]
        return near

    @cached_property
    def cores(self) -> Image:
        return draw_cores(self.sources, self.psf, self.shape)

    @cached_property
    def residual(self) -> Image:
        """The image less the sources and the sky; zero where it has no weight."""
        return _subtract(self.image, self.cores, self.wings, self.sky, self.weight)

    @cached_property
    def filtered_residual(self) -> Image:
        return self.view.filtered(self.residual)

    def _forget(self, *names: str) -> None:
        for name in names:
            self.__dict__.pop(name, None)

    def _padded(self, array: Array, dtype: type) -> Array:
        canvas: Array = np.zeros((*array.shape[:-2], *self.shape), dtype)
        canvas[..., self.box[0], self.box[1]] = array
        return canvas


def _canvas_side(pixels: int) -> int:
    return -(-(pixels + 2 * MARGIN) // 16) * 16


def _typical_noise(weight: Image) -> float:
    sample = weight[::4, ::4][weight[::4, ::4] > 0]
    return float(np.median(sample) ** -0.5) if sample.size else np.inf


@kernel
def _subtract(image: Image, model: Image, wings: Image, sky: Image, weight: Image) -> Image:
    out = np.empty_like(image)
    flat = out.ravel()
    image, weight = image.ravel(), weight.ravel()
    model, wings, sky = model.ravel(), wings.ravel(), sky.ravel()
    for i in range(len(flat)):
        flat[i] = (image[i] - model[i] - wings[i] - sky[i]) * np.float32(weight[i] > 0)
    return out
