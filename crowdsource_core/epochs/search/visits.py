"""The difference images of a subregion, held in memory: one for each epoch, or for each run of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.convolution import correlate
from crowdsource_core.fit.kernels.interpolation import resized
from crowdsource_core.fit.kernels.mesh import MAD_TO_SIGMA, Mesh
from crowdsource_core.fit.model.psf import Psf

from ..differences import Matches, Reference
from ..excess_variance import CELL, measure_excess_variance
from ..matching import Matcher
from ..series import Dates

MOST_VISITS = 28
"""More epochs than this are averaged in runs, which bounds the memory."""


@dataclass(frozen=True)
class Visits:
    """Each image is (bands, visits, rows, columns), and the visits are in order of date."""

    dates: Dates
    difference: Image
    """From the visits' own mean, so that a fit to it needs no model of the static sky."""
    weight: Image
    significance: Image
    """Of a point source at each pixel. The search blanks what it has explained."""
    mean: Image
    """The visits' mean less the full-depth image."""
    psf: Psf

    def __len__(self) -> int:
        return len(self.dates.years)

    @cached_property
    def total_weight(self) -> Image:
        return self.weight.sum(1)

    @cached_property
    def gains(self) -> Array:
        """The S/N that a unit of flux typically has: (bands, visits)."""
        power = (self.psf.core**2).sum((1, 2))[:, None]
        return np.sqrt(self.weight[..., ::8, ::8].mean((2, 3), dtype=float) * power) + 1e-30


def compare_epochs(reference: Reference, psf: Psf) -> tuple[Matches, Visits]:
    """Match every epoch to the reference. One with no date joins no visit."""
    dates, matcher = reference.series.dates, Matcher(reference, psf)
    order = np.argsort(dates.years, kind="stable")[: dates.known.sum()]
    runs = np.array_split(order, min(len(order), MOST_VISITS)) if len(order) else []
    visit_of = {epoch: visit for visit, run in enumerate(runs) for epoch in run}
    bands, *shape = reference.image.shape
    sums, weight = (np.zeros((bands, len(runs), *shape), np.float32) for _ in range(2))
    matches = []
    for epoch in range(len(reference.series)):
        image, invvar = reference.read(epoch)
        matches.append(matcher.match(image, invvar))
        if epoch in visit_of:
            difference, trust = reference.difference(image, invvar, matches[-1])
            sums[:, visit_of[epoch]] += difference * trust
            weight[:, visit_of[epoch]] += trust
    mean_dates = Dates(*(np.array([each[run].mean() for run in runs]) for each in dates))
    visits = _visits(mean_dates, sums, weight, psf)
    mesh = Mesh.over(reference.mesh.shape, reference.box, CELL)
    excess = measure_excess_variance(visits.significance, weight, mean_dates, mesh)
    visits.significance[...] *= excess.of_epochs[:, None] ** -0.5
    visits.weight[...] /= excess.of_epochs[:, None]
    return Matches(matches, excess), visits


def _visits(dates: Dates, sums: Image, weight: Image, psf: Psf) -> Visits:
    """The weighted `sums` become the differences, and the weights are scaled to their scatter."""
    tiny, template = np.float32(1e-30), resized(psf.centre, psf.stamp_size // 2 - 1)
    mean, significance = sums.sum(1) / (weight.sum(1) + tiny), np.empty_like(sums)
    for visit in range(len(dates.years)):
        weighted, trust = sums[:, visit], weight[:, visit]
        weighted -= mean * trust
        sigmas = correlate(weighted, template) / np.sqrt(correlate(trust, template**2) + tiny)
        weighted /= trust + tiny
        for band, image in enumerate(sigmas):
            sample = image[::3, ::3][trust[band, ::3, ::3] > 0]
            scatter = max(MAD_TO_SIGMA * float(np.median(np.abs(sample))), 0.5) if sample.size else 1.0
            significance[band, visit] = image / scatter
            trust[band] /= scatter**2
    # The fit of a mover counts on a mean of exactly zero, under the weights as they now are.
    drift = np.einsum("bvyx,bvyx->byx", sums, weight) / (weight.sum(1) + tiny)
    sums -= drift[:, None]
    return Visits(dates, sums, weight, significance, mean + drift, psf)
