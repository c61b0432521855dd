"""The fit on simulated WISE fields: depth, reliability, honest errors, and no shredding."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.stats import median_abs_deviation

from crowdsource_core.fit import FitSettings
from crowdsource_core.unwise import InfoFlag, fit_tile
from crowdsource_core.validation import PsfMismatch, simulate_coadds

pytestmark = pytest.mark.slow
WRONG_PSF = PsfMismatch(width=1.05, ellipticity=0.04, wings=1.3)


@dataclass
class Trial:
    truth: dict
    rows: dict

    def __post_init__(self):
        self.sources, self.found = (np.c_[table["x"], table["y"]] for table in (self.truth, self.rows))
        self.magnitude = 22.5 - 2.5 * np.log10(self.truth["flux_w1"])
        self.distance, self.row = KDTree(self.found).query(self.sources)
        ratio = self.rows["flux_w1"][self.row] / self.truth["flux_w1"]
        self.matched = (self.distance < 2 / 2.75) & (ratio > 1 / 3) & (ratio < 3)
        self.error = -2.5 * np.log10(np.where(ratio > 0, ratio, np.nan))
        significant = self.rows["flux_w1"] > 5 * self.rows["dflux_w1"]
        self.false = significant & ~np.isin(np.arange(len(self.found)), self.row[self.matched])
        self.reliability = 1 - self.false.sum() / significant.sum()

    def between(self, bright, faint, kind="point"):
        return (self.magnitude > bright) & (self.magnitude < faint) & (self.truth["kind"] == kind)

    def completeness(self, magnitude):
        return self.matched[self.between(magnitude - 0.2, magnitude + 0.2) & self.truth["clean"]].mean()

    def pull(self, chosen, column, error):
        chosen = chosen & self.matched & self.truth["clean"]
        rows = self.row[chosen]
        pulls = (self.rows[column][rows] - self.truth[column][chosen]) / self.rows[error][rows]
        return 1.4826 * np.median(np.abs(pulls))  # about zero: an error that all rows share counts too

    def false_rows_near(self, chosen, radius):
        return (
            KDTree(self.found[self.false])
            .query_ball_point(self.sources[chosen], radius, return_length=True)
            .mean()
        )


@cache
def trial(field, preset="default", size=None, **options):
    coadds, truth = simulate_coadds(
        "1497p015", field, size or (800 if field == "sparse" else 400), 7, **options
    )
    tables = truth, fit_tile(coadds, FitSettings.preset(preset)).table
    return Trial(*({name: table[name].to_numpy() for name in table.column_names} for table in tables))


@pytest.mark.parametrize(
    ("field", "depth", "faint"), [("sparse", 18.6, 16.5), ("plane", 16.5, 15), ("bulge", 14.6, 13)]
)
def test_one_set_of_defaults_is_deep_reliable_and_honest(field, depth, faint):
    result = trial(field)
    assert result.completeness(depth) > 0.5
    assert result.reliability > 0.92
    assert np.nanmedian(result.error[result.between(8.5, 12.5)]) == pytest.approx(0, abs=0.01)
    chosen = result.between(faint - 0.5, faint + 0.5)
    for column, error in (("flux_w1", "dflux_total_w1"), ("flux_w2", "dflux_total_w2"), ("x", "dx_total")):
        assert 0.75 < result.pull(chosen, column, error) < 1.25, column


@pytest.mark.parametrize(("field", "magnitude"), [("plane", 16.5), ("bulge", 14.4)])
def test_the_defaults_beat_the_papers_method_in_hard_fields(field, magnitude):
    ours, papers = trial(field, size=200), trial(field, "paper", size=200)
    assert ours.completeness(magnitude) > papers.completeness(magnitude) + 0.1
    assert ours.reliability > papers.reliability + 0.05


@pytest.mark.parametrize(
    ("field", "least", "most"), [("sparse", 0, 0), ("bulge", 0, 0.02), ("plane", 0.5, 1)]
)
def test_nebulosity_is_flagged_and_confusion_is_not(field, least, most):
    assert least <= np.mean(trial(field).rows["flags_info_w1"] & InfoFlag.NEBULOSITY > 0) <= most


def test_red_sources_are_found():
    result = trial("sparse")
    red = (result.truth["kind"] == "red") & result.truth["clean"] & (result.truth["flux_w2"] > 200)
    assert np.mean(result.distance[red] < 2 / 2.75) > 0.9


def test_saturated_stars_are_measured_from_their_wings():
    result = trial("bulge")
    saturated = result.between(0, 7.8)
    assert saturated.sum() > 10
    # Two stars in one saturated core are one row, so the fainter is missed.
    errors = np.where(result.matched, result.error, np.inf)[saturated]
    assert np.isinf(errors).sum() <= 1
    assert np.median(errors) == pytest.approx(0, abs=0.05)
    assert result.false_rows_near(saturated, 3) < 0.25


def test_a_wrong_psf_does_not_shred_bright_stars():
    result = trial("sparse", psf_mismatch=WRONG_PSF)
    assert result.false_rows_near(result.between(8.2, 13), 6) < 0.4
    assert np.nanmedian(result.error[result.between(8.5, 12.5)]) == pytest.approx(0, abs=0.025)
    assert result.reliability > 0.91


def test_slightly_resolved_galaxies_stay_whole():
    result = trial("sparse", resolved_share=0.4)
    galaxies = result.between(12, 15.5, "resolved")
    assert np.mean(result.distance[galaxies] < 0.3) > 0.85
    assert result.false_rows_near(galaxies, 4) < 0.5
    assert np.median(result.rows["spread_model_w1"][result.row[galaxies]]) > 0.005


@pytest.mark.parametrize(("field", "bias", "scatter"), [("sparse", 0.006, 0.006), ("bulge", 0.02, 0.03)])
def test_bright_stars_keep_their_fluxes_and_honest_errors_under_a_psf_that_varies(field, bias, scatter):
    result = trial(field, realistic=True)
    stars = result.between(8.5, 12.5)
    errors = result.error[stars & result.matched]
    assert abs(np.median(errors)) < bias
    assert median_abs_deviation(errors, scale="normal") < scatter
    assert 0.7 < result.pull(stars, "flux_w1", "dflux_total_w1") < 1.4
    assert result.reliability > 0.93


def test_galaxies_get_their_whole_flux_and_their_shape():
    result = trial("sparse", realistic=True)
    galaxies = result.between(12, 15.5, "resolved") & result.truth["clean"]
    rows, truth = (
        {name: a[at] for name, a in t.items()}
        for t, at in ((result.rows, result.row[galaxies]), (result.truth, galaxies))
    )
    error = 2.5 * np.log10(rows["flux_model_w1"] / truth["flux_w1"])
    assert rows["extended"].mean() > 0.85
    assert abs(np.median(error)) < 0.03
    assert median_abs_deviation(error, scale="normal") < 0.06
    assert np.median(rows["flux_w1"] / rows["flux_model_w1"]) < 0.9
    assert np.median(rows["radius"] / 2.75 / truth["half_light_radius"]) == pytest.approx(0.85, abs=0.15)
    tilted = (truth["axis_ratio"] < 0.5) & (truth["half_light_radius"] > 0.8)
    assert np.median(abs((rows["position_angle"] - truth["position_angle"] + 90) % 180 - 90)[tilted]) < 5
    assert result.false_rows_near(galaxies, 4) < 0.3

    stars = result.row[result.between(8.5, 17) & result.matched]
    points = ~result.rows["extended"]
    assert result.rows["extended"][stars].mean() < 0.07
    np.testing.assert_array_equal(result.rows["flux_model_w1"][points], result.rows["flux_w1"][points])
    assert {
        tuple(each)
        for each in np.c_[*(result.rows[n][points] for n in ("radius", "axis_ratio", "position_angle"))]
    } == {(0, 1, 0)}


def test_the_error_of_a_star_that_passes_for_a_galaxy_mostly_covers_its_companion():
    result = trial("sparse", realistic=True)
    stars = (
        result.between(12, 17) & result.matched & result.truth["clean"] & result.rows["extended"][result.row]
    )
    flux, error = (result.rows[name][result.row[stars]] for name in ("flux_model_w1", "dflux_model_w1"))
    assert stars.sum() > 20
    assert np.mean(np.abs(flux - result.truth["flux_w1"][stars]) > 5 * error) < 1 / 3


def test_the_papers_method_knows_no_galaxies():
    assert not trial("sparse", "paper", size=200, realistic=True).rows["extended"].any()
