"""Artificial stars, for tiles that have no deeper catalog."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.catalog.magnitudes import to_flux
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.regions.artificial import inject_stars, star_grid
from crowdsource_core.fit.regions.subregions import plan_subregions
from crowdsource_core.fit.settings import FitSettings
from crowdsource_core.unwise.coadds.reading import Coadds
from crowdsource_core.unwise.psf.coadd import coadd_psf

# One star in each square of this many pixels is 3,000 a square degree. Even on the emptiest sky, those
# that are detected add under a tenth to the crowding that they measure.
_SPACING = 24
_MAGNITUDE_RANGE = (12.0, 20.5)
_COLOUR_RANGE = (-0.5, 2.0)
_RED_TAIL_SHARE = 0.3


def add_stars(coadds: Coadds, psf_dir: Path | None, rng: np.random.Generator) -> tuple[Coadds, Table]:
    """A copy of the coadds with stars added, and those stars as a reference table."""
    frame = coadds.frame
    whole = slice(0, frame.shape[0]), slice(0, frame.shape[1])
    x, y = star_grid(whole, _SPACING, rng)
    magnitude = rng.uniform(*_MAGNITUDE_RANGE, len(x))
    # Most have ordinary colours; the rest fill the plane of colour and magnitude.
    typical, any_colour = rng.normal(0.15, 0.25, len(x)), rng.uniform(*_COLOUR_RANGE, len(x))
    colour = np.where(rng.random(len(x)) < _RED_TAIL_SHARE, any_colour, typical)
    stars = Sources.at(x, y, to_flux(np.column_stack([magnitude, magnitude - colour])))
    stars = stars[stars.inside(*whole)]

    image, shot_noise = coadds.image, np.array([BANDS[band].shot_noise for band in coadds.bands])
    for part in plan_subregions(frame.shape, FitSettings()):  # each has the PSF of its own place
        psf = np.array([coadd_psf(band, frame, *part.centre, psf_dir=psf_dir) for band in coadds.bands])
        image, _ = inject_stars(
            image, coadds.invvar, psf, stars[stars.inside(*part.primary)], shot_noise, rng
        )
    table = Table(frame.to_sky(stars.x, stars.y), names=["ra", "dec"])
    for band, flux in zip(coadds.bands, stars.flux.T, strict=True):
        table[f"flux_{band}"], table[f"clean_{band}"] = flux, np.ones(len(flux), bool)
    return replace(coadds, image=np.where(coadds.invvar > 0, image, coadds.image)), table
