"""A PSF that changes across the image, and a band that is a little out of line."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from crowdsource_core.fit import FitSettings, fit_image
from crowdsource_core.fit.kernels.convolution import subtract_correlated
from crowdsource_core.fit.model.psf import Psf
from crowdsource_core.fit.model.psf_field import PsfField
from crowdsource_core.fit.regions.calibration import calibrate


def redrawn(stars, draw, sigmas_of, shift=0.0):
    """The same stars, each with the widths for its place; the second band is shifted along x."""
    shape, image = stars.image.shape[1:], np.random.default_rng(1).normal(size=stars.image.shape)
    for x, y, flux in zip(stars.x, stars.y, stars.flux, strict=True):
        for band, sigma in enumerate(sigmas_of(x, y)):
            image[band] += draw([x + band * shift], [y], [[flux[band]]], shape, [sigma], noise=0).image[0]
    return replace(stars, image=image.astype(np.float32))


def test_each_block_has_its_own_filter():
    rng = np.random.default_rng(0)
    image, taps = (
        np.pad(rng.normal(size=(16, 32)), 16).astype("f4"),
        rng.normal(size=(12, 4, 7, 7)).astype("f4"),
    )
    subtract_correlated(-image, taps, np.ones_like(image), out := np.empty_like(image))
    out -= 1
    for down, across in np.ndindex(12, 4):
        box = np.s_[4 * down : 4 * down + 4, 16 * across : 16 * across + 16]
        np.testing.assert_allclose(out[box], ndimage.correlate(image, taps[down, across])[box], atol=1e-4)


def test_the_size_mode_scales_a_star_and_keeps_its_light(draw):
    stars, narrower = (draw([32], [32], [[1]], sigmas=[sigma], noise=0) for sigma in (1.3, 1.3 * 0.98))
    field = PsfField.uniform(Psf(stars.psf), np.s_[0:64, 0:64])
    field.amounts[0, 0, 2] = 0.02
    varied = -field.subtracted(stars.image, np.zeros_like(stars.image))
    assert varied.sum() == pytest.approx(stars.image.sum(), abs=1e-5)
    assert abs(varied - narrower.image).max() < 0.1 * abs(stars.image - narrower.image).max()


def test_a_width_that_changes_by_a_tenth_leaves_no_trace(scatter, draw):
    stars = scatter(1, (200, 200), spacing=16, fluxes=(500, 8000))
    stars = redrawn(stars, draw, lambda x, y: [1.1 * (0.96 + 0.1 * (x / 200) ** 2)])
    result = fit_image(stars.observation(), stars.psf, keep_images=True)
    found = result.columns
    rows, _ = stars.nearest_rows(found)
    ratio = (found["flux"][rows] / stars.flux)[:, 0]
    assert len(found["x"]) <= len(stars.x) + 1
    assert found["extended"].sum() <= 1
    for side in (stars.x < 60, stars.x > 140):
        assert np.median(ratio[side]) == pytest.approx(1, abs=0.004)  # three times its doubt
    assert (stars.image - result.model - result.sky).std() < 1.3


def test_a_band_out_of_line_is_brought_into_line(scatter, draw):
    stars = redrawn(
        scatter(2, (130, 130), spacing=16, fluxes=(2000, 15_000)), draw, lambda x, y: [1.1, 1.2], 0.08
    )
    result = fit_image(stars.observation(), stars.psf, keep_images=True)
    assert np.sum(result.columns["flux"][:, 0] > 30) == len(stars.x)
    assert (stars.image - result.model - result.sky).std() < 1.1


def test_a_psf_that_does_not_change_gets_no_field(scatter):
    stars = scatter(1, (200, 200), spacing=16, fluxes=(500, 50_000))
    found = fit_image(stars.observation(), stars.psf).columns
    assert found["dx_total"].min() < 0.001


@pytest.mark.parametrize("change", [0, 0.2])
def test_the_mosaic_speaks_for_the_subregions_only_if_the_psf_is_much_the_same_in_all(scatter, draw, change):
    stars = scatter(1, (200, 200), spacing=22, fluxes=(2e4, 1e5))
    stars = redrawn(stars, draw, lambda x, y: [1.15 * (1 + change * (x / 200 - 0.5))])
    settings = FitSettings(subregion_size=100)
    assert (calibrate(stars.observation(), stars.psf, settings).psf_errors is None) == bool(change)
    found = fit_image(stars.observation(), stars.psf, settings).columns
    rows, distance = stars.nearest_rows(found)
    assert distance.max() < 0.1
    assert not found["extended"][rows].any()
    np.testing.assert_allclose(found["flux"][rows], stars.flux, rtol=0.03)
