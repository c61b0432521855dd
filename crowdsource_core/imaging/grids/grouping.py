"""Which images are fitted together as one cube, and in what order the groups follow one another."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from crowdsource_core.arrays import Array

from ..field import Field, noise_of
from ..psf.widths import survey_stars
from .offsets import ENOUGH_TO_MATCH, Offset, measure_offset, search_radius
from .plane import Grid

LIKE_WIDTH = 1.6
"""The PSFs of a group differ by at most this factor, since the widest sets the stamps of all."""
_LIKE_NOISE = 10  # a noisier band would rule a group's sums of fluxes
_ALIGNED = 0.04  # of the FWHM; the refinement of the PSF takes up so small an offset
_AS_SHARP = 1.15


def group_images(field: Field, grids: Sequence[Grid]) -> tuple[list[list[int]], dict[int, Offset]]:
    """The images of each group, sharpest first; and each later member's offset from the first."""

    @cache
    def stars(image: int) -> Array:
        found = survey_stars(field.bands[image])
        return found.x + 1j * found.y

    @cache
    def offset(image: int, first: int) -> Offset:
        reach = search_radius(fwhm := field.widths[image], grids[image].arcsec)
        return measure_offset(stars(image), stars(first), fwhm, reach)

    def may_join(image: int, group: list[int]) -> bool:
        return (
            grids[image].is_like(grids[group[0]])
            and all(_are_alike(field, image, other) for other in group)
            and abs(offset(image, group[0]).if_sure) < _ALIGNED * field.widths[image]
            and (
                offset(image, group[0]).stars > 0
                or min(map(len, map(stars, (image, group[0])))) < ENOUGH_TO_MATCH
            )
        )

    groups: list[list[int]] = []
    for image in range(len(grids)):
        if group := next((group for group in groups if may_join(image, group)), None):
            group.append(image)
        else:
            groups.append([image])
    widths = [min(field.widths[image] * grids[image].scale for image in group) for group in groups]
    # Of groups that are about as sharp, the one that was named first leads.
    rank = np.floor(np.log(np.divide(widths, min(widths))) / np.log(_AS_SHARP))
    offsets = {image: offset(image, group[0]) for group in groups for image in group[1:]}
    return [groups[index] for index in np.argsort(rank, kind="stable")], offsets


def _are_alike(field: Field, *images: int) -> bool:
    bands, widths = [field.bands[image] for image in images], [field.widths[image] for image in images]
    if max(widths) > LIKE_WIDTH * min(widths) or len({band.photon > 0 for band in bands}) > 1:
        return False
    if not all(band.in_nanomaggies for band in bands):
        return True
    noise = [band.scale * band.to_flux * noise_of(band) for band in bands]
    return not 0 < _LIKE_NOISE * min(noise) < max(noise)
