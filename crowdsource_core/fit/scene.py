"""The state of a fit: the data on a padded canvas, and the model of it so far."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len

from .arrays import Array, Image
from .mesh import Mesh
from .model import add_stamps, draw_inner, transfer_function
from .observation import Observation
from .psf import Psf
from .settings import FitSettings
from .simd import kernel
from .sources import Sources
from .stamps import Stamps, masked_stamps
from .view import View
from .whitening import Whitening

MARGIN = 16
"""Blank pixels around the image, so that kernels need no bounds checks and the FFT does not wrap."""
BORDER = 2.0
"""Sources may lie this far off the image, where they still explain light at its edge."""
_FAINTEST_WING = 0.3  # of the pixel noise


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
        self.no_deblend, self.sharp_only, self.saturated = (
            np.zeros(self.shape, bool) if mask is None else self._padded(mask, bool)
            for mask in (observation.no_deblend, observation.sharp_only, observation.saturated)
        )
        self.noise = np.array([_typical_noise(band) for band in self.weight])

        self.psf, self.plain_view = psf, View.of(psf, self.weight)
        self.view = self.plain_view
        self.whitening: Whitening | None = None
        self.sources = self.outside_stars = Sources.none(bands)
        self.sky = np.zeros_like(self.image)
        self.wings = self.glare = np.zeros_like(self.image)
        self.nebulosity: Image | None = None
        """From 0 on blank sky to 1 where the sky must follow small structure."""
        self.scatter_mesh = self.mesh(16)
        self.scatter = np.ones((len(self.colours), *(len(c) for c in self.scatter_mesh.centres[::-1])))
        self.psf_misfit = 0.0

    def mesh(self, cell: float) -> Mesh:
        return Mesh.over(self.shape, self.box, cell)

    @property
    def nebulous(self) -> Array:
        return np.zeros(self.shape, bool) if self.nebulosity is None else self.nebulosity > 0.5

    def confined(self, sources: Sources) -> Sources:
        """The sources, with any that have strayed from the image brought back to its border."""
        y, x = (
            along.clip(span.start - 0.5 - BORDER, span.stop - 0.5 + BORDER)
            for along, span in zip((sources.y, sources.x), self.box, strict=True)
        )
        return replace(sources, x=x, y=y)

    def set_sources(self, sources: Sources) -> None:
        self.sources = sources
        self._forget("inner_model", "residual", "filtered_residual")

    def set_sky(self, sky: Image) -> None:
        self.sky = sky
        self._forget("residual", "filtered_residual")

    def set_whitening(self, whitening: Whitening | None) -> None:
        self.whitening = whitening
        self.view = self.plain_view if whitening is None else View.of(self.psf, self.weight, whitening)
        self._forget("filtered_residual")

    def set_psf(self, psf: Psf) -> None:
        # The weights of the fluxes barely depend on the PSF, so they are not computed again.
        self.psf = psf
        self.plain_view, self.view = (replace(view, psf=psf) for view in (self.plain_view, self.view))
        self._forget("transfer", "inner_model", "residual", "filtered_residual")

    def draw_wings(self) -> None:
        """Bring up to date the light beyond the inner PSF, which changes too little to redraw at each step.

        `glare` is the light that the PSF predicts least well: these wings, and all of a saturated star.
        """
        level = _FAINTEST_WING * self.noise
        if self.whitening is not None:
            level = np.maximum(level, _FAINTEST_WING * np.sqrt(self.whitening.residual_variance))
        self.wings = np.zeros_like(self.image)
        add_stamps(self.wings, self.psf.outer, self.sources, level)
        add_stamps(self.wings, self.psf.stamps, self.outside_stars, level)
        self.glare = self.wings.copy()
        add_stamps(self.glare, self.psf.inner, self.sources[self.sources.saturated], level)
        self._forget("residual", "filtered_residual")

    def stamps(self, sources: Sources) -> Stamps:
        near = self._near_mask[sources.pixels]
        view = self.view
        return masked_stamps(
            view.table, self.psf.wide_table, self.weight, view.taps, sources.x, sources.y, near
        )

    @cached_property
    def _near_mask(self) -> Array:
        near = ~(self.weight > 0).all(0)
        for _ in range(self.psf.stamp_size // 2 + 1):
            near[1:] |= near[:-1]
            near[:-1] |= near[1:]
            near[:, 1:] |= near[:, :-1]
            near[:, :-1] |= near[:, 1:]
        return near

    @cached_property
    def transfer(self) -> Array:
        return transfer_function(self.psf, self.shape)

    @cached_property
    def inner_model(self) -> Image:
        return draw_inner(self.sources, self.transfer, self.shape)

    @cached_property
    def residual(self) -> Image:
        """The image less the sources and the sky; zero where it has no weight."""
        return _subtract(self.image, self.inner_model, self.wings, self.sky, self.weight)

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
    return 8 * next_fast_len(-(-(pixels + 2 * MARGIN) // 8), real=True)


def _typical_noise(weight: Image) -> float:
    sample = weight[::4, ::4][weight[::4, ::4] > 0]
    return float(np.median(sample) ** -0.5) if sample.size else np.inf


@kernel
def _subtract(image: Image, model: Image, wings: Image, sky: Image, weight: Image) -> Image:
    out = np.empty_like(image)
    flat = out.ravel()
    image, model, wings, sky, weight = (
        image.ravel(),
        model.ravel(),
        wings.ravel(),
        sky.ravel(),
        weight.ravel(),
    )
    for i in range(len(flat)):
        flat[i] = (image[i] - model[i] - wings[i] - sky[i]) * np.float32(weight[i] > 0)
    return out
