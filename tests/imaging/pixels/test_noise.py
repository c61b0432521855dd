"""The statistics that a large image gives from a sample of its pixels."""

import numpy as np
import pytest

from crowdsource_core.imaging.pixels.background import without_sky
from crowdsource_core.imaging.pixels.noise import measure_noise


def test_a_large_image_with_noisy_edges_gets_the_noise_and_the_sky_of_each_place():
    sigma = np.where(abs(np.arange(1100) - 550) > 486, 2, 1)[:, None]
    noise = (np.random.default_rng(1).normal(size=(1100, 1000)) * sigma).astype(np.float32)
    found = measure_noise(noise, np.zeros_like(noise), np.ones((15, 15), np.float32), None, 1e-6, False)
    assert np.median(found.background[200:900]) ** 0.5 == pytest.approx(1, abs=0.02)
    assert np.median(found.background[:30]) ** 0.5 > 1.5
    sky = np.linspace(0, 50, 1000, dtype=np.float32)
    assert np.std((without_sky(noise + sky) - noise)[200:900, 100:900]) < 0.1
