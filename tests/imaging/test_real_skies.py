"""What real frames do to stars: clusters, a curved sky, and saturation that nothing marks."""

import numpy as np
import pytest

import flows


def test_the_bright_stars_of_a_cluster_on_a_dark_sky_are_found(field, fit):
    stars, rng = field((200, 200), 200, fluxes=(1, 1)), np.random.default_rng(2)
    place = 100 + 100j + rng.exponential(18, 500) * np.exp(2j * np.pi * rng.random(500))
    flux = np.minimum(40 / rng.random(500) ** 1.3, 5e4)
    for source in zip(place.real, place.imag, flux, strict=True):
        stars = stars.plus(*source)
    row, column = (along.round().astype(int).clip(0, 199) for along in (place.imag, place.real))
    own = flux * stars.profile(column - place.real, row - place.imag)
    plain = (flux > 300) & (own > 0.6 * (stars.image[row, column] - 100))
    table = fit(stars.image)
    apart = abs(place[plain, None] - table["x"].value - 1j * table["y"].value).min(1)
    assert plain.sum() > 30
    assert np.mean(apart < 1) > 0.9


def test_a_curved_sky_changes_no_flux(field, fit):
    stars = field((200, 240))
    rows, columns = np.indices(stars.image.shape)
    flat, curved = (
        fit(stars.image + bowl * ((rows - 80) ** 2 + (columns - 130) ** 2)) for bowl in (0, -1e-3)
    )
    assert len(curved) <= len(flat) + 1
    ratio = stars.match(curved)[0]["flux_b1"] / stars.match(flat)[0]["flux_b1"]
    assert np.median(ratio) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("core", ["flat", "corrupt", "filled", "bleeding"])
def test_unmarked_saturation_is_found_from_the_pixels(field, fit, core):
    stars, rng = field().plus(60.3, 40.4, 2e5), np.random.default_rng(1)
    over = stars.image > 1500
    if core == "bleeding":
        over[28:54, 60] = True
    levels = {"corrupt": (300, 1400), "filled": (500, 520)}.get(core, (1470, 1530))
    stars.image[over] = rng.uniform(*levels, over.sum())
    table = fit(stars.image, psf=stars.psf(), sigma=1.0)
    stars.assert_measured(table)
    strangers = stars.strangers(table)
    assert len(strangers) == 1
    assert strangers["flux_b1"][0] == pytest.approx(2e5, rel=0.2)
    assert flows.has_flag(strangers, "SATURATED").all()


def test_a_source_that_no_model_fits_is_flagged(field, fit):
    stars = field()
    rows, columns = np.indices(stars.image.shape)
    ripples = (
        40 * np.cos(2.2 * columns) * np.exp(-((columns - stars.x[9]) ** 2 + (rows - stars.y[9]) ** 2) / 8)
    )
    found, _ = stars.match(fit(stars.image + ripples, psf=stars.psf(), sigma=1.0))
    assert np.flatnonzero(flows.has_flag(found, "POOR_FIT")).tolist() == [9]
    assert not flows.is_clean(found)[9]
