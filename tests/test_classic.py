"""`fit_im`, called as a script for the published program calls it."""

from functools import partial

import numpy as np
import pytest

from crowdsource_core.classic import crowdsource_base, fit_im, psf
from crowdsource_core.errors import InputError

ROWS, COLUMNS = np.mgrid[-15:16, -15:16]
# Lopsided, so that it shows if the axes change places.
STAMP = 7 * np.exp(-(ROWS**2 / 2.4 + COLUMNS**2 / 4)) + np.exp(-(ROWS**2 + (COLUMNS - 2) ** 2) / 3)
STARS = [(20.3, 70.6, 9000.0), (50.8, 30.2, 4000.0)]
SIGMA, SKY = 4.0, 30.0


@pytest.fixture(scope="module")
def image():
    pixels = np.random.default_rng(1).normal(SKY, SIGMA, (72, 100))
    for row, column, flux in STARS:
        box = tuple(slice(round(at) - 15, round(at) + 16) for at in (row, column))
        pixels[box] += flux * psf.SimplePSF(STAMP)(row, column)
    return pixels


def test_the_results_have_the_published_conventions(image):
    model_psf, dq = psf.SimplePSF(STAMP), np.zeros(image.shape, np.int64)
    model_psf.fitfun = partial(psf.wise_psf_fit, psfstamp=STAMP)
    dq[45:55, 25:35] = 4 | crowdsource_base.nodeblend_maskbit
    tuning = {"ntilex": 2, "ntiley": 2, "maxstars": 100, "derivcentroids": True, "nskyx": 1, "miniter": 4}
    stars, model, sky, fitted = fit_im(image, model_psf, np.full(image.shape, 1 / SIGMA), dq, **tuning)
    np.testing.assert_allclose(stars[["x", "y"]].tolist(), np.array(STARS)[:, :2], atol=0.03)
    np.testing.assert_allclose(stars["flux"], np.array(STARS)[:, 2], rtol=0.02)
    assert stars["dflux"] == pytest.approx(SIGMA / np.linalg.norm(model_psf.stamp), rel=0.02)
    assert (stars["dx"] < stars["dy"]).all()  # the PSF is narrower along the rows' axis
    assert stars["flags"].tolist() == [0, 4 | 2**30] and not stars["flags_info"].any()
    assert np.median(sky) == pytest.approx(SKY, abs=0.5)
    assert np.std(image - model) == pytest.approx(SIGMA, rel=0.03) and abs(np.mean(image - model)) < 0.3
    np.testing.assert_allclose(fitted(20, 70, stampsz=19), model_psf(0, 0, stampsz=19), atol=1e-4)


def test_a_stamp_follows_the_fraction_of_a_pixel():
    stamps = psf.SimplePSF(STAMP)([3, 3.3], [7, 6.8], stampsz=31)
    assert stamps[0, 6:-6, 6:-6].sum() == pytest.approx(1)
    shift = [((stamps[1] - stamps[0]) * along).sum() for along in (ROWS, COLUMNS)]
    assert shift == pytest.approx([0.3, -0.2], abs=0.01)


def test_the_threshold_counts(image):
    assert len(fit_im(image, psf.SimplePSF(STAMP), 1 / SIGMA, threshold=330)[0]) == 1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fixedstars": []}, "cannot honour the option 'fixedstars'"),
        ({"treshold": 3}, "did you mean threshold"),
        ({"weight": None}, "a weight of 1/sigma"),
        ({"dq": np.zeros((3, 3))}, r"dq has the shape \(3, 3\)"),
    ],
)
def test_what_would_change_the_meaning_is_refused(image, changes, words):
    with pytest.raises(InputError, match=words):
        fit_im(image, psf.SimplePSF(STAMP), **{"weight": 1 / SIGMA} | changes)
