"""Motions on the sky and on a tile's pixels. A shift in pixels is a complex number: x + iy."""

import numpy as np

from crowdsource_core.arrays import Array

from .frame import PIXEL_ARCSEC, TileFrame, unit_vectors

PIXEL_MAS = 1000 * PIXEL_ARCSEC
YEAR_DAYS = 365.25
J2000_MJD = 51544.5


def north(frame: TileFrame, x: Array | float, y: Array | float) -> Array:
    """The direction of north at some pixels, which near a pole is not up. East is i times it."""
    ra, dec = frame.to_sky(x, y)
    ahead_x, ahead_y = frame.to_pixel(ra, dec + 1e-5)
    step = ahead_x - x + 1j * (ahead_y - y)
    return step / np.abs(step)


def towards_sun(mjd: Array) -> Array:
    """The vector from the Earth to the barycentre, in au: what a parallax of a radian adds to a direction."""
    import erfa

    known = np.isfinite(mjd)
    return np.where(known[..., None], -erfa.epv00(2400000.5, np.where(known, mjd, J2000_MJD))[1]["p"], np.nan)


def parallax_factors(frame: TileFrame, x: float, y: float, mjds: Array) -> Array:
    """The shift at each date of a source with a parallax of one pixel."""
    return sun_shifts(*frame.to_sky(x, y), mjds) * north(frame, x, y)


def sun_shifts(ra: Array, dec: Array, mjds: Array) -> Array:
    """The same on the sky, in units of the parallax, as north + i east."""
    return towards_sun(mjds) @ (unit_vectors(ra, dec + 90) + 1j * unit_vectors(ra + 90, 0))


def moved(ra: Array, dec: Array, pmra: Array, pmdec: Array, years: Array | float) -> tuple[Array, Array]:
    """Where proper motions, in mas a year, take some positions."""
    east, northward = (np.radians(motion * years / 3.6e6)[..., None] for motion in (pmra, pmdec))
    there = (
        unit_vectors(ra, dec) + east * unit_vectors(ra + 90, 0 * dec) + northward * unit_vectors(ra, dec + 90)
    )
    a, b, c = np.moveaxis(there, -1, 0)
    return np.degrees(np.arctan2(b, a)) % 360, np.degrees(np.arctan2(c, np.hypot(a, b)))
