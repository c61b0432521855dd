"""Artificial stars, for tiles that have no deeper catalog."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Table

from crowdsource_core.catalog.magnitudes import to_flux
from crowdsource_core.unwise.coadds.noise import SHOT_NOISE
from crowdsource_core.unwise.coadds.reading import Coadds
from crowdsource_core.unwise.psf.coadd import coadd_psf
from crowdsource_core.validation.simulation.drawing import draw_points, observe

# One star in each square of this many pixels is 3,000 a square degree. Even on the emptiest sky, those
# that are detected add under a tenth to the crowding that they measure.
_SPACING = 24
_CLEARANCE = 5  # pixels from a star to the side of its square, so that no two blend
_W1_RANGE = (12.0, 20.5)
_COLOUR_RANGE = (-0.5, 2.0)
_RED_TAIL_SHARE = 0.3


def add_stars(coadds: Coadds, psf_dir: Path | None, rng: np.random.Generator) -> tuple[Coadds, Table]:
    """A copy of the coadds with stars added, and those stars as a reference table."""
    frame = coadds.frame
    squares = np.indices([length // _SPACING for length in frame.shape]).reshape(2, -1)
    y, x = squares * _SPACING + rng.uniform(_CLEARANCE, _SPACING - _CLEARANCE, squares.shape)
    w1 = rng.uniform(*_W1_RANGE, len(x))
    # Most have ordinary colours; the rest fill the plane of colour and magnitude.
    typical, any_colour = rng.normal(0.15, 0.25, len(x)), rng.uniform(*_COLOUR_RANGE, len(x))
    colour = np.where(rng.random(len(x)) < _RED_TAIL_SHARE, any_colour, typical)
    stars = Table(
        [*frame.to_sky(x, y), to_flux(w1), to_flux(w1 - colour)], names=["ra", "dec", "flux_w1", "flux_w2"]
    )

    image = coadds.image.copy()
    for plane, invvar, band in zip(image, coadds.invvar, coadds.bands, strict=True):
        points = draw_points(frame.shape, x, y, np.asarray(stars[f"flux_{band}"]))
        light = observe(points, 0, partial(coadd_psf, band, frame, psf_dir=psf_dir))
        shot_noise = SHOT_NOISE[band] * np.sqrt(np.maximum(light, 0)) * rng.standard_normal(frame.shape)
        plane += np.where(invvar > 0, light + shot_noise, 0)
        stars[f"clean_{band}"] = np.ones(len(stars), bool)
    return replace(coadds, image=image), stars
