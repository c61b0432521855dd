"""A group of images that are fitted together, and its fit: blind, or at the sources of other groups."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.errors import InputWarning
from crowdsource_core.fit import FitResult, FitSettings, fit_image
from crowdsource_core.fit.model.large_galaxy import LargeGalaxy
from crowdsource_core.fit.model.shapes import sources_of
from crowdsource_core.fit.photometry import fit_with_priors
from crowdsource_core.fit.priors.known import Known, mapped_galaxies
from crowdsource_core.fit.regions.binning import Binning

from .bootstrap import Bootstrap
from .field import Field
from .grids.offsets import ENOUGH_TO_MATCH, Offset, measure_offset, search_radius
from .grids.plane import Grid
from .psf.bands import psf_model
from .psf.stars import SIGMA_TO_FWHM

_PLAIN = 8  # the S/N of a source that tells of an offset
WHOLLY_SEEN = 20
"""The S/N below which a point may be only the core of a galaxy."""
_BRIGHTEST, _LEAST_MATCHED = 30, 0.6


@dataclass(frozen=True)
class Group:
    images: list[int]
    """Their places among all the images."""
    field: Field
    grid: Grid
    learnt: Bootstrap
    settings: FitSettings
    offset: Offset = Offset()  # noqa: RUF009  (a tuple)

    @property
    def fwhm(self) -> float:
        """That of its sharpest image, in the plane."""
        return min(self.field.widths) * self.grid.scale

    def to_fit(self, u: Array, v: Array) -> tuple[Array, Array]:
        """From the plane to the pixels as they are fitted."""
        return Binning(self.field.binning).to_blocks(*self.grid.to_pixels(u, v))

    def to_plane(self, x: Array, y: Array) -> tuple[Array, Array]:
        return self.grid.to_plane(*Binning(self.field.binning).to_pixels(x, y))

    def sees(self, known: Known) -> Array:
        return self.grid.contains(*self.grid.to_pixels(known.sources.x, known.sources.y))

    def aligned(self, known: Known, *, is_given: bool) -> "Group":
        """The group, shifted so that its brightest sources lie on the known ones, which may be a user's."""
        found, fwhm, sources = self.learnt.found, min(self.field.widths), known.sources[self.sees(known)]
        snr = np.nan_to_num(found["flux"] / found["dflux_total"]).max(1)
        rows = np.argsort(-snr)[: np.sum(snr > _PLAIN)]
        x, y = Binning(self.field.binning).to_pixels(found["x"][rows], found["y"][rows])
        there = self.grid.to_pixels(sources.x, sources.y)
        expected = (there[0] + 1j * there[1])[np.argsort(-sources.flux[:, 0], kind="stable")]
        reach = search_radius(fwhm, self.grid.arcsec)
        seen, is_ranked = x + 1j * y, bool(sources.flux.any())
        offset = measure_offset(seen, expected, fwhm, reach, is_ranked=is_ranked)
        group = replace(self, grid=self.grid.shifted(offset.if_sure), offset=offset)
        if not is_given:
            group._check_partners(seen - offset.if_sure, expected, fwhm)
        return group

    def _check_partners(self, seen: Array, expected: Array, fwhm: float) -> None:
        """Warn if the brightest sources of one list lie near those of the other, but not on them."""
        count = min(len(seen), len(expected), _BRIGHTEST)
        apart = np.abs(seen[:count, None] - expected).min(1, initial=np.inf)
        back = np.abs(expected[:count, None] - seen).min(1, initial=np.inf)
        if (
            count >= ENOUGH_TO_MATCH
            and max(np.mean(each < fwhm / 2) for each in (apart, back)) < _LEAST_MATCHED
        ):
            warnings.warn(
                f"{self.field.bands[0].name}: most of its bright sources lie on none of the other images',"
                " so they get rows of their own; check its WCS",
                InputWarning,
                stacklevel=5,
            )

    def fit(self, known: Known | None, galaxies: Sequence[LargeGalaxy], threads: int) -> FitResult:
        """Its images and columns on the fit's pixels. `row` is that of a known source, or −1."""
        given = self.learnt.observation, psf_model(self.learnt.psfs), self.settings
        if known is None:
            fitted = fit_image(*given, threads=threads, keep_images=True)
            count = len(fitted.columns["x"])
            columns = fitted.columns | {"row": np.full(count, -1), "is_drawn": np.ones(count, bool)}
        else:
            own = known.mapped(self.to_fit), mapped_galaxies(galaxies, self.to_fit)
            columns = (fitted := fit_with_priors(*given, *own, threads=threads)).columns
        # Binning pads the image.
        is_on = self.grid.contains(*Binning(self.field.binning).to_pixels(columns["x"], columns["y"]))
        return replace(fitted, columns={name: values[is_on] for name, values in columns.items()})


def known_of(columns: Columns) -> Known:
    """The sources of a fit, on its pixels."""
    snr = snr_of(columns)
    return Known.measured(
        sources_of(columns, snr[:, None]), snr, columns["fwhm"].min(1) / SIGMA_TO_FWHM, WHOLLY_SEEN
    )


def snr_of(columns: Columns) -> Array:
    return np.linalg.norm(np.nan_to_num(columns["flux"] / columns["dflux_total"]).clip(0), axis=1)
