"""The kernels against plain NumPy, and the parallax factors against astropy."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord, get_body_barycentric
from astropy.time import Time
from scipy import ndimage

from crowdsource_core.epochs.artifacts import ridge_heights
from crowdsource_core.epochs.differences import CORE_ERROR, _difference
from crowdsource_core.epochs.search.candidates import _sum_along
from crowdsource_core.unwise import tile_frame
from crowdsource_core.unwise.grid.motions import moved, parallax_factors


def test_the_difference_and_its_weight():
    rng, level = np.random.default_rng(1), np.array([90.0, 300.0])
    image, light, sky = 100 * rng.normal(size=(3, 2, 9, 11)).astype(np.float32)
    invvar, more = (rng.random((2, 2, 9, 11)) - 0.2).clip(0).astype(np.float32)
    difference, weight = _difference(image, invvar, light, sky, more, level)
    with np.errstate(divide="ignore"):
        variance = (
            (1 + light.clip(0) / level[:, None, None]) / invvar + (CORE_ERROR * light.clip(0)) ** 2 + more
        )
    np.testing.assert_allclose(weight, 1 / variance, rtol=1e-5)
    np.testing.assert_allclose(difference, (image - light - sky) * (invvar > 0), atol=1e-3)


def test_the_heights_of_ridges():
    rng = np.random.default_rng(2)
    image = rng.normal(1, 1, (40, 40)).astype(np.float32)
    (x, y), sign, least = rng.uniform(12, 28, (2, 20)), rng.choice([-1.0, 1], 20), rng.uniform(-3, 3, 20)
    sums = ndimage.convolve(image.astype(float), ndimage.generate_binary_structure(2, 1).astype(float))
    along = np.exp(1j * np.pi * np.arange(16) / 16)[:, None, None, None]
    steps = 1j * np.arange(-1, 2)[:, None, None] + 1.1 * np.array([-6.5, -5, -3.5, 3.5, 5, 6.5])[:, None]
    places = x + 1j * y + along * steps + 0.5 + 0.5j
    lowest = (sign * sums[places.imag.astype(int), places.real.astype(int)]).min(2)
    wanted = np.maximum(lowest.max((0, 1)), least)
    np.testing.assert_allclose(ridge_heights(image, x, y, sign, least, 1.1), wanted, atol=1e-5)


def test_the_sum_along_tracks():
    rng = np.random.default_rng(2)
    images, gains, years = (
        rng.normal(size=(2, 5, 20, 24)).astype(np.float32),
        rng.random((2, 5)),
        np.arange(5.0),
    )
    velocities = np.array([0.3 + 0.1j, -1.2 + 2.2j, 7.1 + 0j])
    places = 12 + 8j + np.outer(velocities, years)
    padded = np.pad(images, ((0, 0), (0, 0), (0, 40), (0, 40)))
    along = padded[:, np.arange(5), np.rint(places.imag).astype(int), np.rint(places.real).astype(int)]
    np.testing.assert_allclose(
        _sum_along(images, gains, 12 + 8j, velocities, years), np.einsum("btv,bv->tb", along, gains)
    )


@pytest.mark.parametrize("tile", ["1497p015", "2709p666", "0000m894"])
def test_motion_and_parallax_are_astropys(tile):
    frame, mjds = tile_frame(tile), np.array([55300.0, 57400.0, 60123.0])
    ra, dec = frame.to_sky(np.array([300.0]), np.array([1700.0]))
    star = SkyCoord(ra[0] * u.deg, dec[0] * u.deg, 1 / 2.75 * u.pc)  # a parallax of one pixel
    seen = SkyCoord(star.cartesian - get_body_barycentric("earth", Time(mjds, format="mjd", scale="tdb")))
    x, y = frame.to_pixel(seen.ra.deg, seen.dec.deg)
    np.testing.assert_allclose(parallax_factors(frame, 300, 1700, mjds), x - 300 + 1j * (y - 1700), atol=2e-3)

    there = SkyCoord(*moved(ra, dec, np.array([3000.0]), np.array([-4000.0]), 10), unit="deg")
    offsets = [each.arcsec[0] for each in SkyCoord(ra, dec, unit="deg").spherical_offsets_to(there)]
    assert offsets == pytest.approx([30, -40], abs=1e-3)
