"""The analysis, on made-up catalogs whose answers are known."""

import numpy as np
import pytest
from astropy.table import Table, vstack
from hypothesis import given
from hypothesis import strategies as st

from crowdsource_core.catalog.magnitudes import to_flux
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.grid.tiles import tile_frame
from crowdsource_core.validation import Cuts, comparison, recovery, simulate_coadds
from crowdsource_core.validation.artificial import add_stars
from crowdsource_core.validation.matching import Footprint, nearest_within, pairs_within

FRAME = tile_frame("0000p000")  # across RA 0
ARCSEC = 1 / 3600


def at_pixels(x, y):
    return Table(FRAME.to_sky(x, y), names=["ra", "dec"])


def catalog(magnitudes, colour=0.05, first=0):
    """Sources on a grid too wide for any chance match."""
    y, x = np.divmod(first + np.arange(len(magnitudes)), 100)
    table = at_pixels(20 * x, 20 * y)
    for band, flux in {"w1": to_flux(magnitudes), "w2": to_flux(np.subtract(magnitudes, colour))}.items():
        table[f"flux_{band}"] = table[f"flux_model_{band}"] = flux
        for name, value in {
            "dflux": 1.0,
            "sky": 0.0,
            "flags_unwise": 0,
            "flags_info": 0,
            "clean": True,
        }.items():
            table[f"{name}_{band}"] = np.full(len(flux), value)
    return table


def same_in_every_fit(table):
    return {name: table.copy() for name in ("joint", "w1", "w2")}


@given(st.floats(0, 360), st.floats(-89.9, 89.9))
def test_the_match_radius_holds_anywhere(ra, dec):
    source = Table({"ra": [ra], "dec": [dec]})
    east = ARCSEC / np.cos(np.radians(dec))
    others = Table({"ra": [(ra + 2.1 * east) % 360, (ra - 1.9 * east) % 360], "dec": [dec, dec]})
    assert nearest_within(source, others, 2).tolist() == [1]
    assert nearest_within(source, others[:1], 2).tolist() == [-1]
    assert nearest_within(source, others[:0], 2).tolist() == [-1]


def test_a_source_is_paired_once():
    split, whole = at_pixels([10.4, 9.9], [5, 5]), at_pixels([10], [5])
    assert pairs_within(split, whole, 2)[0]["ra"].tolist() == [split["ra"][1]]


def test_the_footprint_has_the_references_edges_and_gaps():
    x, y = np.random.default_rng(0).uniform(0, 500, (2, 20_000))
    kept = np.hypot(x - 250, y - 250) > 40
    footprint = Footprint(at_pixels(x[kept], y[kept]), FRAME)
    assert not footprint.contains(at_pixels([250, 280, 502, -2], [250, 250, 100, 100])).any()
    assert footprint.contains(at_pixels(*np.mgrid[5:200:2, 5:495:2].reshape(2, -1))).mean() > 0.999
    assert not Footprint(at_pixels([1, 2], [1, 2]), FRAME).contains(at_pixels([1], [1])).any()


def test_completeness_finds_each_fits_limit():
    magnitudes = np.linspace(14, 20, 4000)
    reference = catalog(magnitudes, colour=0)
    catalogs = {
        name: reference[magnitudes < limit] for name, limit in {"joint": 19, "w1": 18.5, "w2": 17}.items()
    }
    reference["clean_w2"][magnitudes < 15] = False
    marked = recovery.mark_recovered(reference, catalogs, Cuts(), check_flux=False)

    table = recovery.completeness(marked)
    depths = [recovery.depth(table, band, fit) for band in ("w1", "w2") for fit in ("single", "joint")]
    assert depths == pytest.approx([18.5, 19, 17, 19], abs=0.01)
    assert table["magnitude"][table["band"] == "w2"].min() > 15
    assert not table["chance"].any()
    assert recovery.depth(table[table["magnitude"] < 16], "w1", "joint") is None
    cells = recovery.completeness_by_colour(marked)
    assert cells["magnitude", "colour", "difference"][cells["difference"] > 0].as_array().tolist() == [
        (18.75, 0.125, 1)
    ]


def test_stray_bins_do_not_move_the_depth():
    shares = [0.4, 1, 1, 0.75, 0.25, 0, 0, 0.6]  # saturated stars first, and red sources last
    table = Table({"band": ["w1"] * 8, "magnitude": range(14, 22), "n": [50] * 8, "joint": shares})
    assert recovery.depth(table, "w1", "joint") == 17.5


def test_a_bright_neighbour_does_not_recover_an_artificial_star():
    stars, measured = catalog([19, 15]), same_in_every_fit(catalog([15, 15.3]))
    for check_flux, found in {True: [False, True], False: [True, True]}.items():
        assert (
            recovery.mark_recovered(stars, measured, Cuts(), check_flux=check_flux)["found_joint"].tolist()
            == found
        )


def test_reliability_applies_the_papers_cuts():
    real, false = catalog([15.1] * 6), catalog([15.1] * 8, first=6)
    real["clean_w1"] = False  # flagged reference sources still vouch for a detection
    false["dflux_w1"][0] = false["flux_w1"][0] / 4.9
    false["flags_unwise_w1"][1] = 32
    false["flags_info_w1"][2:6] = [2, 64, 128, 16]  # the last of these is no reason to exclude
    table = recovery.reliability(same_in_every_fit(vstack([real, false])), real, Cuts())
    assert recovery.overall_reliability(table, "w1", "joint") == pytest.approx(6 / 9)
    assert recovery.overall_reliability(table, "w2", "single") == pytest.approx(6 / 14)


def test_new_sources_are_far_from_both_single_band_catalogs():
    joint = catalog([15, 16, 17])
    w1, w2 = joint[:1].copy(), joint[1:].copy()
    w2["dec"] += np.array([5, 7]) * ARCSEC
    new = recovery.new_sources({"joint": joint, "w1": w1, "w2": w2}, Cuts())
    assert new["flux_w1"].tolist() == [to_flux(17)]


def test_the_faint_end_model_is_the_papers_equation():
    catalogs = same_in_every_fit(catalog([17.55]))
    catalogs["w2"]["sky_w2"] = 0.25
    catalogs["joint"]["dflux_w2"] = 10.0
    catalogs["joint"]["flux_w2"] = 110.0
    table = comparison.flux_difference(comparison.flux_pairs(catalogs, {"w1": 16, "w2": 20}, Cuts()))
    assert table["median"].tolist() == pytest.approx([0, -2.5 * np.log10(1.1)])
    assert table["model"][1] == pytest.approx(-2.5 * np.log10(1 + 20 * 0.25 / 100 - (10 / 100) ** 2))


def test_a_changed_colour_shows_in_both_colour_tables():
    catalogs = same_in_every_fit(catalog([15.1] * 5, colour=0.53))
    catalogs["joint"] = catalog([15.1] * 5, colour=0.03)
    (row,) = comparison.colour_difference(comparison.colour_pairs(catalogs, Cuts()))
    assert (row["colour"], row["n"], row["median"]) == pytest.approx((0.05, 5, -0.5))
    cells = comparison.count_difference(catalogs, Cuts())
    assert cells["colour", "difference"][cells["difference"] != 0].as_array().tolist() == [
        (0.025, 5),
        (0.525, -5),
    ]


def test_artificial_stars_add_their_light_and_leave_the_original():
    coadds, _ = simulate_coadds("1497p015", size=120)
    before = coadds.image.copy()
    with_stars, stars = add_stars(coadds, None, np.random.default_rng(0))
    assert np.array_equal(coadds.image, before)
    assert len(stars) == 25
    added = (with_stars.image - before).sum(axis=(1, 2))
    assert added == pytest.approx([1.04 * stars["flux_w1"].sum(), 1.04 * stars["flux_w2"].sum()], rel=0.03)


def test_bad_cuts_are_refused():
    with pytest.raises(InputError, match="match_radius"):
        Cuts(match_radius=np.nan)
