"""The state of a fit: the data, the model of it, what is known of the noise, and what follows from them.

A scene never changes. A step reads one and returns the part that it has improved, and the loop makes the
next scene from that. The scenes of one fit share what they derive, and keep only its newest version.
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
from .drawing import GalaxyLight, add_points
from .image_groups import ImageGroup
from .large_galaxy import LargeGalaxy
from .psf import Psf
from .psf_field import PsfField
from .shapes import is_large
from .sources import Sources
from .stamps import Stamps, masked_stamps, near_masked
from .view import View, Weighting, filtered
from .whitening import Whitening

T = TypeVar("T")

_GOOD_PSF = 0.02  # the error at a star's peak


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
    wing_error: float = 1.0
    """The share by which the far wings of bright stars differ from the PSF; 1 if too few have shown it."""
    large_galaxies: tuple[LargeGalaxy, ...] = ()
    given_light: Image | None = None
    """That of those and of streaks, if there are any. It is part of the wings."""
    given_error: Image | None = None
    """How far the true light may differ from that."""
    lent_light: Image | float = 0.0
    """The part of that which their rows draw, and the wings therefore lack."""


class PsfErrors(NamedTuple):
    """How wrong the PSF still is."""

    peak: Array | float = 0.0
    """In each band, the scatter at a star's peak that noise does not explain, as a share of that peak."""
    flux: Array | float = 0.0
    """In each band, what that and the uncertainty of the PSF's scale do to a flux, as a share of it."""
    position: float = 0.0
    """Pixels, along each axis."""
    misfit: float = 0.0
    """How far the cores of bright stars differ from the PSF, noise and all, as a share of its peak."""

    @property
    def are_small(self) -> bool:
        """Whether stars have shown the errors to be small. With too few stars, they are only guesses."""
        return bool(self.misfit > 0 and np.max(self.peak) < _GOOD_PSF)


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
class Progress:
    """Where the loop stands."""

    passno: int = 0
    blend_threshold: float = 0.0
    """The paper's B for this pass."""
    found: Sources | None = None
    """The sources that this pass has detected."""
    counts: tuple[int, ...] = (0, 0)
    """The number of sources after each pass, with two zeros before them."""
    was_confused: bool = True
    """In the last pass."""
    reviewed: int = 0
    refined: int = 0
    """That number at the last review, and at the last that was to refine the PSF."""
    is_psf_due: bool = True
    in_confusion: bool = True
    """These two hold for a review, as they were when it began."""
    delay: int = 0
    """1 if confusion outweighed the noise in the second pass but not in the third, which stands for it."""
    known_errors: PsfErrors | None = None
    """Those of a PSF that the whole image has calibrated well."""


Step = Callable[["Scene"], Any]
"""It returns what it has improved: a part of the scene, a tuple of parts, or a whole scene."""


@dataclass(frozen=True)
class Scene:
    settings: FitSettings
    data: Data
    model: Model
    noise: Noise
    progress: Progress = Progress()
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

    def having(self, *parts: Sources | Model | Noise | Progress) -> "Scene":
        """The next scene, with these parts in place of its own."""
        model, noise, progress = self.model, self.noise, self.progress
        for part in parts:
            if isinstance(part, Noise):
                noise = part
            elif isinstance(part, Progress):
                progress = part
            else:
                model = part if isinstance(part, Model) else replace(model, sources=part)
        return Scene(self.settings, self.data, model, noise, progress, self._memory)

    def after(self, *steps: Step) -> "Scene":
        """The scene after each of some steps in turn."""
        scene = self
        for step in steps:
            new = step(scene)
            scene = (
                new if isinstance(new, Scene) else scene.having(*(new if isinstance(new, tuple) else (new,)))
            )
        return scene

    def derived(self, function: Callable[..., T], *inputs: Any, name: str = "") -> T:
        """A function's result, kept for as long as the scenes of this fit give it the same objects."""
        key = function, name
        if key not in self._memory or not all(map(is_, self._memory[key][0], inputs)):
            self._memory.pop(key, None)  # first, so that the new result can take its place in the heap
            self._memory[key] = inputs, function(*inputs)
        return self._memory[key][1]

    @property
    def colours(self) -> Array:
        """The band weights of each significance image."""
        return self.derived(_colours, self.settings, self.data)

    @property
    def pixel_scatter(self) -> Array:
        """The scatter of the residual in each band: the noise, and confusion once that is measured."""
        whitening = self.noise.whitening
        return self.data.sigma if whitening is None else np.sqrt(whitening.residual_variance)

    @property
    def crowding(self) -> float:
        """The number of sources in the area of a PSF."""
        return float(len(self.model.sources) * self.model.psf.area.min() / self.data.usable_pixels)

    @property
    def snr(self) -> Array:
        """Roughly that of each source, in all bands."""
        return np.sqrt(
            (self.model.sources.flux.clip(0) ** 2 / self.data.sigma**2 / self.model.psf.area).sum(1)
        )

    @property
    def view(self) -> View:
        weighting = self.noise.weighting
        if weighting.taps is self.noise.plain.taps:
            return self.plain_view
        return self.derived(View, self.model.psf, weighting.taps, weighting.typical)

    @property
    def plain_view(self) -> View:
        return self.derived(
            View, self.model.psf, self.noise.plain.taps, self.noise.plain.typical, name="plain"
        )

    @property
    def cores(self) -> Image:
        """The light of the sources without their wings, under the mean PSF."""
        model = self.model
        return self.derived(
            _with_points, self._galaxies("all", model.sources.extended), model.sources, model.psf
        )

    @property
    def discs(self) -> Image | None:
        """The light of the large galaxies, if there are any."""
        large = is_large(self.model.sources, self.model.psf)
        return self._galaxies("large", large) if large.any() else None

    def _galaxies(self, name: str, rows: Array) -> Image:
        """The light of some of the sources. Most steps change few galaxies or none."""
        sources, psf = self.model.sources, self.model.psf
        inputs, known = self._memory.get(name, ((None, None), None))
        if inputs[0] is not sources or inputs[1] is not psf:
            known = GalaxyLight.of(sources[rows], psf, self.data.image, known if inputs[1] is psf else None)
            self._memory[name] = (sources, psf), known
        return known.images

    @property
    def light(self) -> Image:
        """The light of the sources, with their wings."""
        return -_less_cores(-self.model.wings, self.cores, self.model.psf_field)

    @property
    def starless(self) -> Image:
        """The image less the sources."""
        wingless = self.derived(np.subtract, self.data.image, self.model.wings)
        return self.derived(_less_cores, wingless, self.cores, self.model.psf_field)

    @property
    def residual(self) -> Image:
        """The image less the sources and the sky; zero where it has no weight."""
        return self.derived(_subtract, self.starless, self.model.sky, self.data.weight)

    @property
    def filtered_residual(self) -> Image:
        taps = self.noise.weighting.taps
        return self.residual if taps is self.noise.plain.taps else self.derived(filtered, self.residual, taps)

    @property
    def matched_residual(self) -> Image:
        """The paper's N."""
        return self.derived(Weighting.matched, self.noise.weighting, self.view, self.filtered_residual)

    def image_groups(self, sources: Sources) -> tuple[ImageGroup, ...]:
        """What the linear fit sees of these sources. All the bands of a scene are one group so far."""
        return (ImageGroup(self.filtered_residual, self.noise.weighting.weight, self.stamps(sources)),)

    def stamps(self, sources: Sources) -> Stamps:
        near = self.derived(near_masked, self.data.weight, self.model.psf.stamp_size)
        return masked_stamps(self.view, self.data.weight, sources, near[sources.pixels])


def _with_points(galaxies: Image, sources: Sources, psf: Psf) -> Image:
    add_points(cores := galaxies.copy(), sources, psf)
    return cores


def _less_cores(images: Image, cores: Image, psf_field: PsfField | None) -> Image:
    return psf_field.subtracted(cores, images) if psf_field else images - cores


def _colours(settings: FitSettings, data: Data) -> Array:
    return np.array(settings.detection_colours(data.bands), np.float32)


@kernel
def _subtract(image: Image, sky: Image, weight: Image) -> Image:
    out = np.empty_like(image)
    flat, image, sky, weight = out.ravel(), image.ravel(), sky.ravel(), weight.ravel()
    for i in range(len(flat)):
        flat[i] = (image[i] - sky[i]) * np.float32(weight[i] > 0)
    return out
