"""The state of a fit: the data, the model of it, what is known of the noise, and what follows from them.

A scene never changes. A step reads one and returns the part that it has improved, and the loop makes the
next scene from that.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import is_
from typing import Any, NamedTuple, TypeVar

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.simd import kernel
from ..observation import Observation
from ..settings import FitSettings
from .data import Data
from .drawing import add_points, add_whole_galaxies
from .psf import Psf
from .psf_field import PsfField
from .shapes import is_large
from .sources import Sources
from .stamps import Stamps, masked_stamps, near_masked
from .view import View, Weighting
from .whitening import Whitening

T = TypeVar("T")


@dataclass(frozen=True)
class Model:
    """What is drawn. Positions are in canvas pixels."""

    sources: Sources
    outside_stars: Sources
    """They shine in, but are not fitted."""
    sky: Image
    psf: Psf
    first_psf: Psf
    """The PSF before refinement, about which its priors are centred."""
    wings: Image
    """The light beyond the sources' cores, which changes too little to be drawn at each step."""
    glare: Callable[[], Image]
    """Draws the light that the PSF predicts least well: wings, ringing, and all of a saturated star."""
    discs: Image | None = None
    """The light of the large galaxies, if there are any, when the wings were drawn."""
    psf_change: Image | None = None
    """What refinement has added to `first_psf`."""
    psf_field: PsfField | None = None


class PsfErrors(NamedTuple):
    """How wrong the PSF still is."""

    peak: Array | float = 0.0
    """In each band, the scatter at a star's peak that noise does not explain, as a share of that peak."""
    flux: Array | float = 0.0
    """In each band, what that and the doubt of the PSF's scale do to a flux, as a share of it."""
    position: float = 0.0
    """Pixels, along each axis."""
    misfit: float = 0.0
    """How far the cores of bright stars differ from the PSF, noise and all, as a share of its peak."""


@dataclass(frozen=True)
class Noise:
    """What is known of the light that the model cannot hold."""

    plain: Weighting
    """By the noise of the pixels alone."""
    whitened: Weighting
    """By that and by the structure of the sky."""
    weighting: Weighting
    """By those and by the model's own errors: the one that the fit uses."""
    scatter: Image
    """Of each colour's significance image, in the cells of the data's scatter mesh."""
    model_variance: Image | float = 0.0
    """What the errors of the model add to each pixel."""
    whitening: Whitening | None = None
    nebulosity: Image | None = None
    """From 0 on blank sky to 1 where the sky must follow small structure."""
    psf_errors: PsfErrors = field(default_factory=PsfErrors)

    def is_nebulous(self, sources: Sources) -> Array:
        if self.nebulosity is None:
            return np.zeros(len(sources), bool)
        return self.nebulosity[sources.pixels] > 0.5


@dataclass(frozen=True)
class Scene:
    settings: FitSettings
    data: Data
    model: Model
    noise: Noise
    _memory: dict[Any, tuple[tuple[Any, ...], Any]] = field(default_factory=dict, repr=False)

    @classmethod
    def empty(cls, observation: Observation, psf: Psf, settings: FitSettings) -> "Scene":
        data = Data.of(observation, psf, reject_defects=settings.adaptive)
        none, blank, plain = (
            Sources.none(data.bands),
            np.zeros_like(data.image),
            Weighting.of(psf, data.weight),
        )
        scatter = np.ones((len(settings.detection_colours(data.bands)), *data.scatter_mesh.cells), np.float32)
        return cls(
            settings,
            data,
            Model(
                none, none, blank, psf, psf, blank, lambda: blank, psf_field=PsfField.as_given(psf, data.box)
            ),
            Noise(plain, plain, plain, scatter),
        )

    def having(self, *parts: Sources | Model | Noise) -> "Scene":
        """The next scene."""
        model, noise = self.model, self.noise
        for part in parts:
            if isinstance(part, Noise):
                noise = part
            else:
                model = part if isinstance(part, Model) else replace(model, sources=part)
        return Scene(self.settings, self.data, model, noise, dict(self._memory))

    def _derived(self, function: Callable[..., T], *inputs: Any, name: str = "") -> T:
        """A function's result, kept for as long as this scene and those after it give it the same objects."""
        known = self._memory.get((function, name))
        if known is None or not all(map(is_, known[0], inputs)):
            known = self._memory[function, name] = inputs, function(*inputs)
        return known[1]

    @property
    def colours(self) -> Array:
        """The band weights of each significance image."""
        return self._derived(_colours, self.settings, self.data)

    @property
    def pixel_scatter(self) -> Array:
        """Of the residual in each band: the noise, and confusion too once it has been measured."""
        whitening = self.noise.whitening
        return self.data.sigma if whitening is None else np.sqrt(whitening.residual_variance)

    @property
    def view(self) -> View:
        weighting = self.noise.weighting
        if weighting.taps is self.noise.plain.taps:
            return self.plain_view
        return self._derived(View, self.model.psf, weighting.taps, weighting.typical)

    @property
    def plain_view(self) -> View:
        return self._derived(
            View, self.model.psf, self.noise.plain.taps, self.noise.plain.typical, name="plain"
        )

    @property
    def cores(self) -> Image:
        model = self.model
        small = self._galaxies(large=False)
        galaxies = self._derived(_on_discs, small, model.psf, self.discs, self.data.image)
        return self._derived(_draw, model.sources, galaxies, model.psf, model.psf_field)

    @property
    def discs(self) -> Image | None:
        """The light of the large galaxies, if there are any."""
        return self._derived(_discs, self._galaxies(large=True), self.model.psf, self.data.image)

    def _galaxies(self, *, large: bool) -> Sources:
        """The same object for as long as none of them changes, which most steps see to."""
        galaxies = self._derived(_by_size, self.model.sources, self.model.psf)[large]
        known = self._memory.get(("galaxies", large))
        if known is None or not (known[0][0] is galaxies or galaxies.look_like(known[1])):
            known = (galaxies,), galaxies
        self._memory["galaxies", large] = (galaxies,), known[1]
        return known[1]

    @property
    def residual(self) -> Image:
        """The image less the sources and the sky; zero where it has no weight."""
        data, model = self.data, self.model
        return self._derived(_subtract, data.image, self.cores, model.wings, model.sky, data.weight)

    @property
    def filtered_residual(self) -> Image:
        return self._derived(Weighting.filtered, self.noise.weighting, self.residual)

    @property
    def matched_residual(self) -> Image:
        """The paper's N."""
        return self._derived(Weighting.matched, self.noise.weighting, self.view, self.filtered_residual)

    def stamps(self, sources: Sources) -> Stamps:
        near = self._derived(near_masked, self.data.weight, self.model.psf.stamp_size)
        return masked_stamps(self.view, self.data.weight, sources, near[sources.pixels])


def _by_size(sources: Sources, psf: Psf) -> tuple[Sources, Sources]:
    """The small galaxies and the large ones, in an order that does not depend on the list's."""
    rows = np.flatnonzero(sources.extended)
    galaxies = sources[rows[np.argsort(sources.y[rows], kind="stable")]]
    large = is_large(galaxies, psf)
    return galaxies[~large], galaxies[large]


def _discs(large: Sources, psf: Psf, like: Image) -> Image | None:
    return _on_discs(large, psf, None, like) if len(large) else None


def _on_discs(galaxies: Sources, psf: Psf, discs: Image | None, like: Image) -> Image:
    add_whole_galaxies(images := np.zeros_like(like) if discs is None else discs.copy(), galaxies, psf)
    return images


def _draw(sources: Sources, galaxies: Image, psf: Psf, psf_field: PsfField | None) -> Image:
    add_points(cores := galaxies.copy(), sources, psf)
    return psf_field.varied(cores) if psf_field else cores


def _colours(settings: FitSettings, data: Data) -> Array:
    return np.array(settings.detection_colours(data.bands), np.float32)


@kernel
def _subtract(image: Image, model: Image, wings: Image, sky: Image, weight: Image) -> Image:
    out = np.empty_like(image)
    flat = out.ravel()
    image, weight = image.ravel(), weight.ravel()
    model, wings, sky = model.ravel(), wings.ravel(), sky.ravel()
    for i in range(len(flat)):
        flat[i] = (image[i] - model[i] - wings[i] - sky[i]) * np.float32(weight[i] > 0)
    return out
