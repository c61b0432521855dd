"""Warnings about what was given, or about what could be learnt."""

from collections.abc import Iterator

import numpy as np

from .bootstrap import Bootstrap
from .field import Field

_PLAUSIBLE_NOISE = 1 / 3, 5  # a crowd leaves more than the noise
_ENOUGH_PIXELS = 1000
_ENOUGH_CONTRAST = 150


def quality_warnings(field: Field, learnt: Bootstrap) -> Iterator[str]:
    for i, (band, noise, stars) in enumerate(zip(field.bands, learnt.noise, learnt.stars, strict=True)):
        if not (weight := learnt.observation.weight[i]).any():
            continue
        if (
            np.count_nonzero(weight) > _ENOUGH_PIXELS
            and not _PLAUSIBLE_NOISE[0] < noise.surprise < _PLAUSIBLE_NOISE[1]
        ):
            yield (
                f"{band.name}: its pixels scatter {noise.surprise:.2g} times as much as the given errors say;"
                " --invvar takes 1/σ², and --sigma takes σ"
            )
        if psf := field.psfs[i]:
            if psf.is_usual:
                yield f"{band.name}: no star shows the PSF well; taking the one {psf.name} (or give --psf)"
            continue
        if not len(stars.x):
            yield (
                f"{band.name}: no star is bright enough to show the PSF, or none has a FWHM near"
                f" {field.widths[i]:.1f} px; assuming a Moffat profile of that width (give --psf or --fwhm)"
            )
        elif stars.contrast(learnt.scatter[i]) < _ENOUGH_CONTRAST:
            yield f"{band.name}: its stars show the PSF too faintly to set the fluxes to 10% (give --psf)"
