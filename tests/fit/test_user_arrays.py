"""Arrays as a notebook has them give what plain ones do."""

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.utils.masked import Masked

from crowdsource_core.errors import InputError
from crowdsource_core.fit import Observation, fit_image, force_photometry

Y, X = np.mgrid[-10:11, -10:11]
PSF = np.exp(-(X**2 + Y**2) / 2.88)[None] / (2.88 * np.pi)
IMAGE, MASK = np.random.default_rng(1).normal(0, 2, (1, 64, 64)), np.zeros((1, 64, 64), bool)
IMAGE[:, 20:41, 10:31] += 900 * PSF
MASK[:, 45:55, 45:55] = True
ONES = np.ones_like(IMAGE)


@pytest.mark.parametrize(
    ("image", "weight"),
    [
        (np.ma.array(IMAGE, mask=MASK), ONES / 4),
        (IMAGE, np.ma.array(ONES / 4, mask=MASK)),
        ([np.ma.array(IMAGE[0], mask=MASK[0])], [ONES[0] / 4]),
        (Masked(IMAGE * u.mJy, mask=MASK), ONES * 25e4 / u.Jy**2),
        ([CCDData(IMAGE[0], unit="mJy", mask=MASK[0])], [StdDevUncertainty(0.002 * ONES[0], unit="Jy")]),
        (CCDData(IMAGE, unit="adu", mask=MASK), VarianceUncertainty(4 * ONES)),
        (IMAGE * u.mJy, InverseVariance(~MASK / 4, unit="mJy-2")),
    ],
)
def test_masks_and_units(image, weight):
    observation = Observation(image, weight)
    np.testing.assert_array_equal(observation.image[~MASK], IMAGE[~MASK].astype("f4"))
    np.testing.assert_allclose(observation.weight * np.isfinite(observation.image), ~MASK / 4, rtol=1e-6)


def test_units_that_do_not_agree_are_named():
    with pytest.raises(InputError, match=r"'Jy'.*'mJy'"):
        Observation(IMAGE * u.mJy, ONES * u.Jy)
    with pytest.raises(InputError, match="in pixels, not in 'deg'"):
        force_photometry(Observation(IMAGE, ONES), PSF, [20] * u.deg, [30] * u.deg)


@pytest.mark.parametrize("pedestal", [2e6, -2e9])
def test_a_pedestal_changes_only_the_sky(pedestal):
    plain, raised = (
        fit_image(Observation(IMAGE + each, ONES / 4), PSF, keep_images=True) for each in (0, pedestal)
    )
    np.testing.assert_allclose(raised.columns["flux"], plain.columns["flux"], rtol=1e-3)
    np.testing.assert_allclose(raised.sky - pedestal, plain.sky, atol=0.05)
    forced = force_photometry(Observation(IMAGE + pedestal, ONES / 4), PSF, [20], [30]).columns
    assert (forced["flux"][0, 0], forced["sky"][0, 0] - pedestal) == pytest.approx(
        (900, 0), rel=0.05, abs=0.3
    )
