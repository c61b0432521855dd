import numpy as np
import pytest

from crowdsource_core.fit.measure.statistics import measure


def test_columns_follow_their_definitions(draw):
    x, y, flux = 30.25, 31.125, 400.0
    stars = draw([x, 33.5], [y, 30], [[flux], [900]])
    weight = np.random.default_rng(2).uniform(0.5, 2, stars.image.shape)
    weight[0, 32, 28:31] = 0
    stars.x[0], stars.y[0] = x, y = x + 1 / 32, y + 1 / 32  # the middle of a tabulated phase
    stars.image += 0.7
    scene = stars.scene(weight)
    found = {name: values[0].item() for name, values in measure(scene, scene.model.sources).items()}

    stamp = np.s_[0, 22:41, 21:40]

    def psf(dx=0.0, dy=0.0):
        return draw([x + dx], [y + dy], [[1]], noise=0).image[stamp].astype(float)

    p, px, py = psf(), (psf(dx=0.01) - psf(dx=-0.01)) / 0.02, (psf(dy=0.01) - psf(dy=-0.01)) / 0.02
    w, d, r = weight[stamp], stars.image[stamp], scene.residual[:, *scene.data.box][stamp]
    n, seen = r + flux * p, w > 0

    def least_squares(*columns):
        design = np.array([(column * np.sqrt(w)).ravel() for column in columns]).T
        return np.linalg.lstsq(design, (n * np.sqrt(w)).ravel())[0], np.linalg.inv(design.T @ design)

    (fluxlbs, _), covariance = least_squares(p, np.ones_like(p))
    (fluxiso, *shifts), _ = least_squares(p, px, py)
    expected = {
        "dflux": (p**2 * w).sum() ** -0.5,
        "dx": (px**2 * w).sum() ** -0.5 / flux,
        "dy_joint": (py**2 * w).sum() ** -0.5 / flux,
        "qf": p[seen].sum(),
        "rchi2": (r**2 * w * p).sum() / p[seen].sum(),
        "fracflux": (n * p)[seen].sum() / (d * p)[seen].sum(),
        "fluxlbs": fluxlbs,
        "dfluxlbs": covariance[0, 0] ** 0.5,
        "fluxiso": fluxiso,
        "xiso": shifts[0] / fluxiso,
        "yiso": shifts[1] / fluxiso,
        "fwhm": 1.18 * np.sqrt(p.sum() ** 2 / (p**2).sum() / np.pi),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=5e-3, abs=5e-4)


@pytest.mark.parametrize(("sigma", "extended"), [(1.1, False), (1.3, True)])
def test_spread_model_tells_points_from_galaxies_within_its_error(scatter, sigma, extended):
    stars = scatter(1, (200, 200), spacing=16, fluxes=(500, 600), sigmas=[sigma])
    stars.psf = scatter(1).psf
    scene = stars.scene()
    found = measure(scene, scene.model.sources)
    pull = found["spread_model"] / found["dspread_model"]
    if extended:
        assert pull.min() > 3
    else:
        assert pull.mean() == pytest.approx(0, abs=0.3)
        assert pull.std() == pytest.approx(1, abs=0.2)
