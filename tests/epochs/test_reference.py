"""The tie to a reference catalog."""

import shutil

import lsdb
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import flows
from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.unwise import fit_tile, read_coadds
from crowdsource_core.unwise.grid.motions import moved
from crowdsource_core.unwise.reference.offsets import fit_offsets
from flows.cli import main
from flows.products.histories import track

MAS = 3.6e6
NORTH, DRIFT, PARALLAX = 200, 15, 20  # by which the reference differs from the simulated sky


@pytest.fixture(scope="module")
def gaia(sky, tmp_path_factory):
    stars = sky.truth[(sky.truth["w1"] < 16.5) & ~np.isin(sky.truth["kind"], ["galaxy", "resolved"])]
    pmra, pmdec = stars["pmra"].value, stars["pmdec"].value + DRIFT
    years = (57388.5 - stars["ref_mjd"].value) / 365.25
    ra, dec = moved(stars["ra"].value, stars["dec"].value + NORTH / MAS, pmra, pmdec, years)
    table = Table({"ra": ra, "dec": dec, "pmra": pmra, "pmdec": pmdec, "ref_epoch": 2016.0 + 0 * ra})
    table["parallax"] = stars["parallax"].value + PARALLAX
    table["pmra"][::7] = np.nan  # as Gaia's rows with two parameters
    table["dec"][1::20] += 900 / MAS
    table.write(path := tmp_path_factory.mktemp("gaia") / "gaia.csv")
    return path


def north_of_truth(truth, rows):
    years = (rows["ref_mjd"].value - truth["ref_mjd"]) / 365.25
    return (rows["dec"].value - truth["dec"]) * MAS - (truth["pmdec"] + DRIFT) * years


def test_places_motions_and_parallaxes_take_the_references_frame(sky, catalog, gaia):
    tied = sky.fit(reference=gaia)
    truth, rows = sky.matched(tied, (sky.truth["w1"] < 14.5) & (sky.truth["kind"] == "point"))
    assert np.median(north_of_truth(truth, rows)) == pytest.approx(NORTH, abs=6)
    assert np.median(rows["pmdec"].value - truth["pmdec"]) == pytest.approx(DRIFT, abs=2)
    assert np.median(rows["parallax"].value - truth["parallax"]) == pytest.approx(PARALLAX, abs=8)
    tie = tied.meta["ties"][sky.tile]
    assert tie["place"]["north"] == pytest.approx(np.mean(tied["dec"] - catalog["dec"]) * MAS, abs=0.1)
    assert 0 < tie["place"]["error"] < 20
    assert np.nanmin(tied["dpmra"].value - catalog["dpmra"].value) >= 0

    def off_track(row):
        return row["lightcurve_ddec"] + 1j * row["lightcurve_dra"] - track(row, row["lightcurve_mjd"])

    np.testing.assert_allclose(off_track(tied[100]), off_track(catalog[100]), atol=1)


@pytest.mark.parametrize("is_dated", [True, False])
def test_at_full_depth_each_row_gets_the_date_of_its_place(sky, gaia, tmp_path, is_dated):
    base = shutil.copytree(sky.coadds / "fulldepth", tmp_path / "deep")
    for file in () if is_dated else base.rglob("*img*"):
        fits.delval(file, "MJDMIN")
    table = to_astropy(fit_tile(read_coadds(base, sky.tile), reference=gaia).table)
    truth, rows = sky.matched(table, (sky.truth["w1"] < 14.5) & (sky.truth["kind"] == "point"))
    error = table.meta["ties"][sky.tile]["dref_mjd"]
    assert abs(rows["ref_mjd"][0] - truth["ref_mjd"][0]) < 3 * error < 600
    pull = (north_of_truth(truth, rows) - NORTH) / (2750 * rows["dy_total"].value)
    assert abs(np.median(pull)) < 0.6 and 1.48 * np.median(abs(pull)) < 1.4
    assert 2750 * np.min(rows["dy_total"].value) < 40  # the error of the coadd's own grid is gone


@pytest.mark.slow
def test_a_hats_catalog_is_read_only_near_the_tile(sky, gaia, tmp_path):
    near = Table.read(gaia).to_pandas()
    far = near.assign(ra=near["ra"] + 90)
    both = lsdb.from_dataframe(near.merge(far, "outer"), lowest_order=2)
    both.write_catalog(tmp_path / "gaia")
    partitions = sorted(
        (tmp_path / "gaia").rglob("dataset/Norder*/*/*.parquet"), key=lambda file: int(file.stem[5:])
    )
    for file in partitions[1:]:
        if "margin" not in str(file) and Table.read(file)["ra"][0] > 200:
            file.write_bytes(b"not read")
    assert any(file.stat().st_size == 8 for file in partitions)
    coadds = read_coadds(sky.coadds / "fulldepth", sky.tile)
    first, second = (fit_tile(coadds, reference=each).table for each in (gaia, tmp_path / "gaia"))
    np.testing.assert_allclose(first["dec"], second["dec"], atol=0.01 / MAS, rtol=0)


def test_a_tile_that_the_reference_misses_says_so(patch, tmp_path, capsys):
    (far := tmp_path / "far.csv").write_text("ra,dec,pmra,pmdec,ref_epoch\n10,10,0,0,2016\n")
    with pytest.warns(InputWarning, match="far.csv: fewer than 3"):
        table = patch.fit(reference=far)
    assert np.nanmin(table["dpmra"].value) >= 10 and table.meta["ties"][patch.tile]["place"]["stars"] == 0
    out = tmp_path / "a.parquet"
    assert main(["tile", "--coadds", str(patch.coadds), "--reference", str(far), "--out", str(out)]) == 2
    assert "too few of its stars" in capsys.readouterr().err and not out.exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [("ra,dec\n1,2\n", "needs pmra"), ("ra,dec,pmra,pmdec\n1,2,3,4\n", "no ref_epoch"), (None, "HATS")],
)
def test_a_bad_reference_is_refused_before_the_fit(patch, tmp_path, text, cause):
    (path := tmp_path / "stars.csv").write_text(text) if text else (path := tmp_path / "stars").mkdir()
    with pytest.raises(InputError, match=f"stars.*{cause}"):
        patch.fit(tmp_path / "absent", reference=path)


@given(st.integers(0, 999), st.sampled_from([0, 5]))
def test_subregions_share_what_their_stars_cannot_tell_apart(seed, spread):
    rng = np.random.default_rng(seed)
    true, region = 30 + rng.normal(0, spread, 16), rng.integers(0, 15, 600)
    error = rng.uniform(3, 30, 600)
    residual = true[region] + rng.normal(0, error) + 300 * (rng.random(600) < 0.04)
    value, variance, *_ = fit_offsets(residual, error**2, region, 16, 0.5)
    assert np.sqrt(np.mean((value - true) ** 2 / variance)) < 2.5
    assert np.std((value - true)[:15]) < (3.5 if spread else 1.5) and variance.argmax() == 15


def test_real_stars_lie_about_gaias_by_their_errors(shared_data, tmp_path):
    cutouts, out = shared_data / "unwise_cutouts", tmp_path / "a.parquet"
    options = ["--coadds", cutouts / "agc14.tar.gz", "--reference", cutouts / "agc14_gaia.csv", "--out", out]
    assert main(["tile", "0016p227", *map(str, options)]) == 0
    table, stars = flows.read_table(out), Table.read(cutouts / "agc14_gaia.csv")
    years = (table["ref_mjd"][0] - 57388.5) / 365.25
    ra, dec = moved(*(stars[name].value for name in ("ra", "dec", "pmra", "pmdec")), years)
    east, north = (
        (table["ra"].value - ra[:, None]) * np.cos(np.radians(23.2)),
        table["dec"].value - dec[:, None],
    )
    misses = (east + 1j * north) * MAS
    row = abs(misses).argmin(1)
    miss = misses[np.arange(len(row)), row]
    single = (abs(miss) < 1000) & (np.bincount(row)[row] == 1)
    pulls = np.append(miss.real, miss.imag) / np.append(table["dx_total"][row], table["dy_total"][row]) / 2750
    assert single.sum() >= 12 and 0.6 < np.std(pulls[np.tile(single, 2)]) < 1.4
