"""A simulated tile with spirals, very bright stars and a trail."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import flows
from crowdsource_core.fit import FitSettings, Observation
from crowdsource_core.fit.regions.calibration import calibrate
from crowdsource_core.unwise import fit_tile
from crowdsource_core.unwise.tile import fitting_job, prepare_tile
from crowdsource_core.validation import simulate_coadds

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sky():
    coadds, truth = simulate_coadds("1497p015", size=720, seed=2, realistic=True, large_objects=True)
    table = fit_tile(coadds).table
    rows, truth = table.to_pandas().assign(clean=flows.is_clean(table, "w1")), truth.to_pandas()
    apart, nearest = KDTree(rows[["x", "y"]]).query(truth[["x", "y"]])
    return coadds, truth.assign(apart=apart), rows.iloc[nearest].reset_index(), rows


def test_the_spirals_get_their_fluxes_and_the_stars_in_front_theirs(sky):
    _, truth, found, _ = sky
    ratio, spirals = found["flux_model_w1"] / truth["flux_w1"], truth["kind"] == "galaxy"
    assert spirals.sum() >= 8 and truth["apart"][spirals].max() < 1
    assert np.median(ratio[spirals]) == pytest.approx(1, abs=0.02)
    assert np.quantile(abs(ratio[spirals] - 1), 0.8) < 0.05
    in_front = np.isclose(truth["flux_w1"].values[:, None], truth["flux_w1"][spirals].values / 10**1.2).any(1)
    assert in_front.sum() >= 8 and np.mean(abs(ratio[in_front] - 1) < 0.25) >= 0.8


def test_the_clean_rows_are_real_and_none_lie_on_one_spot(sky):
    _, truth, _, rows = sky
    clean = rows[rows["clean"] & (rows["flux_w1"] > 10 * rows["dflux_total_w1"])]
    assert np.mean(KDTree(truth[["x", "y"]][truth["flux_w1"] > 30]).query(clean[["x", "y"]])[0] > 1) < 0.01
    assert not KDTree(rows[["x", "y"]]).query_pairs(0.3)


def test_p_extended_is_the_share_of_galaxies_and_their_errors_are_honest(sky):
    _, truth, found, _ = sky
    seen = (truth["apart"] < 0.7) & truth["clean"] & (truth["flux_w1"] > 100)
    for low, high in ((0, 0.3), (0.6, 0.9), (0.9, 1)):
        own = seen & found["p_extended"].between(low, high)
        share = np.mean(truth["half_light_radius"][own] > 0)
        assert own.sum() > 40 and share == pytest.approx(found["p_extended"][own].mean(), abs=0.17)
    faint = seen & truth["flux_w1"].between(160, 400)
    pulls = ((found["flux_model_w1"] - truth["flux_w1"]) / found["dflux_model_w1"])[faint]
    assert 0.7 < 1.48 * np.median(abs(pulls)) < 1.25


def test_the_far_wings_and_a_star_beyond_the_edge_are_found_with_no_mask(sky):
    coadds, truth, *_ = sky
    images = prepare_tile(coadds)
    job = fitting_job(images, FitSettings(), None)
    whole, psf = job.observe(np.s_[:, :]), job.psf
    change = calibrate(whole, psf, FitSettings()).large.wing_change
    assert change.factor[0, 50] == pytest.approx(1.25, abs=0.1) and change.error < 0.06
    star = truth[truth["x"].between(20, 450) & truth["y"].between(80, 640)].nlargest(1, "flux_w1").iloc[0]
    cut = whole[:, round(star["x"]) + 25 :]
    stars = calibrate(Observation(cut.image, cut.weight, cut.saturated), psf, FitSettings()).large.stars
    (row,) = np.flatnonzero(np.hypot(stars.x + 25, stars.y - star["y"]) < 3)
    assert stars.flux[row, 0] == pytest.approx(star["flux_w1"], rel=0.4)
