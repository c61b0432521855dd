"""Slopes, bleed trails and clusters."""

import numpy as np
import pytest

from crowdsource_core.fit import fit_image


def test_a_steep_sky_changes_no_flux(scatter):
    stars = scatter(spacing=16)
    level = fit_image(stars.observation(), stars.psf).columns
    stars.image += 30 * np.indices(stars.image.shape[1:], np.float32).sum(0)
    steep = fit_image(stars.observation(), stars.psf).columns
    flux = [columns["flux"][stars.nearest_rows(columns)[0]] for columns in (level, steep)]
    np.testing.assert_allclose(*flux, atol=2.5)  # half of the noise


def test_a_star_that_bleeds_along_its_columns_is_one_row_in_its_place(draw):
    stars = draw([60.3], [70.6], [[3e6]], (140, 120))
    rows, columns = np.indices(stars.image.shape[1:])
    bled = np.abs(rows - 70.6) < 40 - 10 * np.abs(columns - 60.3)
    observation = stars.observation(weight=~bled[None], saturated=bled)
    found = fit_image(observation, stars.psf).columns
    assert found["saturated"].sum() == 1
    (row,), (apart,) = stars.nearest_rows(found)
    assert apart < 0.3 and found["flux"][row, 0] == pytest.approx(3e6, rel=0.05)


def test_a_cluster_on_a_dark_sky_keeps_its_stars(draw):
    rng = np.random.default_rng(1)
    (x, y), flux = 100 + 14 * rng.standard_t(3, (2, 400)).clip(-6, 6), 60 * rng.random((400, 1)) ** -1.3
    stars = draw(x, y, flux.clip(max=5e4), (200, 200))
    own = 0.1 * stars.flux[:, 0]  # about its peak
    plain = (flux[:, 0] > 300) & (own > 0.5 * stars.image[0, y.round().astype(int), x.round().astype(int)])
    assert np.mean(stars.nearest_rows(fit_image(stars.observation(), stars.psf).columns)[1][plain] < 1) > 0.9
