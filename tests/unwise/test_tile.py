"""A tile's noise, flags and catalog."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from threadpoolctl import threadpool_limits

from crowdsource_core.catalog.flags import flag_columns
from crowdsource_core.catalog.provenance import with_provenance
from crowdsource_core.errors import InputError
from crowdsource_core.fit import FitSettings, driver
from crowdsource_core.unwise import InfoFlag, coadd_psf, fit_tile, read_catalog, read_coadds, write_catalog
from crowdsource_core.unwise.coadds.noise import pixel_weights, saturated_pixels
from crowdsource_core.unwise.images import prepare_tile
from crowdsource_core.unwise.tile import tile_job
from crowdsource_core.validation import simulate_coadds


@pytest.fixture(scope="module")
def coadds():
    return simulate_coadds("3142p439", "plane", 200, 3)[0]


@pytest.fixture(scope="module")
def table(coadds):
    return fit_tile(coadds).table


def assert_same(a, b):
    assert a.schema.equals(b.schema, check_metadata=True)
    for name in a.column_names:
        np.testing.assert_array_equal(a[name].to_numpy(), b[name].to_numpy(), name)


def test_weights_add_the_floor_and_the_shot_noise():
    image, invvar = np.float32([100, -5, np.nan, 1, 1, 1]), np.float32([0.5, 0.5, 0.5, 0, np.nan, 0.5])
    weight = pixel_weights("w2", image, invvar, np.arange(6) == 5)
    np.testing.assert_allclose(weight, [1 / (2 + 4 + 9), 1 / 6, 0, 0, 0, 0], rtol=1e-6)


def test_saturation_has_three_causes_and_grows_by_a_disc():
    image, n_m, n_u, mask = (np.full((9, 60), value) for value in (0, 5, 5, 0))
    image[4, 5], n_m[4, 15], mask[4, 25] = 85001, 0, 1 << 4
    mask[4, 35], n_m[4, 45], n_u[4, 45] = 1 << 5, 0, 1  # the other band, and a hole in the coverage
    saturated = saturated_pixels("w1", image, n_m, n_u, mask)
    assert saturated.reshape(9, 6, 10).sum((0, 2)).tolist() == [29, 29, 29, 0, 0, 0]


@pytest.mark.parametrize(
    ("bit", "w1", "w2"),
    [
        (1, (1, 0), (0, 0)),
        (5, (0, 0), (64, 0)),
        (6, (0, 0), (0, 0)),
        (7, (0, 129), (0, 128)),
        (9, (0, 66), (0, 66)),
        (10, (0, 4), (0, 4)),
        (12, (0, 0), (4, 0)),
        (14, (8, 0), (0, 0)),
        (19, (0, 0), (16, 0)),
        (22, (0, 0), (0, 8)),
        (23, (32, 0), (0, 0)),
        (28, (0, 0), (2, 0)),
        (30, (0, 0), (128, 0)),
    ],
)
def test_mask_bits_become_flags(bit, w1, w2):
    no = np.zeros(1, bool)
    for band, expected in (("w1", w1), ("w2", w2)):
        flags = flag_columns(band, np.int32([1 << bit]), no, no)
        assert (flags["flags_unwise"][0], flags["flags_info"][0]) == expected


def test_flags_decode_a_catalogs_own_integers():
    assert InfoFlag(np.int16(0b10110)) == InfoFlag.SATURATED | InfoFlag.BIG_OBJECT | InfoFlag.RESOLVED_GALAXY


def test_columns_are_read_at_each_sources_pixel(coadds, table):
    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    pixel = np.floor(y + 0.5).astype(int), np.floor(x + 0.5).astype(int)
    saturated = table["flags_info_w1"].to_numpy() & InfoFlag.SATURATED > 0
    assert saturated.any()
    np.testing.assert_array_equal(saturated, prepare_tile(coadds).saturated[0][pixel])
    np.testing.assert_array_equal(table["nm_w2"], coadds.n_m[1][pixel])
    np.testing.assert_allclose(coadds.frame.to_pixel(table["ra"], table["dec"]), [x, y], atol=1e-6)
    assert table["unwise_objid"][123].as_py() == "3142p439w1w2o0000123"
    table.validate(full=True)


@pytest.mark.parametrize("magnitude", [4, 1, -1])
def test_a_very_bright_star_is_one_row_however_its_spikes_saturate(magnitude):
    coadds, flux = simulate_coadds("1497p015", "sparse", 325, 3)[0], 10 ** (0.4 * (22.5 - magnitude))
    light = flux * np.array([coadd_psf(band, coadds.frame, 162, 162) for band in coadds.bands])
    rows = fit_tile(replace(coadds, image=(coadds.image + light).clip(max=9e4))).table.to_pandas()
    bright = rows[rows["flux_w1"] > flux / 20]
    np.testing.assert_allclose(bright[["x", "y"]], [[162, 162]], atol=0.2)
    np.testing.assert_allclose(bright[["flux_w1", "flux_w2"]], flux, rtol=0.03)
    assert bright["snr_joint"].min() > 10


def test_a_dead_row_makes_no_stars():
    coadds, truth = simulate_coadds("1497p015", "sparse", 300, 3)
    coadds.n_m[:, 150] = 0
    rows = fit_tile(coadds).table.to_pandas().query("abs(y - 150) < 3 and flux_w1 > 500")
    bright = truth.to_pandas().query("flux_w1 > 250")
    assert all(
        np.hypot(bright["x"] - x, bright["y"] - y).min() < 2
        for x, y in zip(rows["x"], rows["y"], strict=True)
    )


def test_the_stages_of_a_cluster_give_the_same_catalog(coadds):
    settings, images = FitSettings(subregion_size=100), prepare_tile(coadds)
    with threadpool_limits(2, "blas"):  # as on a worker that someone else started
        calibration = driver.calibrate(job := tile_job(images, settings))
        parts = [driver.fit(job, index, calibration) for index in range(len(job.subregions))]
    assert len(parts) == 4
    assert_same(driver.stitch(job, *parts).table, fit_tile(coadds, settings).table)


@pytest.mark.parametrize("name", ["catalog.parquet", "catalog.FITS"])
@pytest.mark.parametrize("empty", [False, True])
def test_catalogs_survive_a_file(coadds, table, tmp_path, name, empty):
    if empty:
        table = fit_tile(replace(coadds, invvar=0 * coadds.invvar)).table
        assert table.num_rows == 0
    table = with_provenance(table, {"psf": "it's a long name, " * 20})
    write_catalog(table, tmp_path / name)
    assert_same(read_catalog(tmp_path / name), table)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_astropy_reads_the_units(table, tmp_path):
    write_catalog(table, tmp_path / "catalog.fits")
    read = Table.read(tmp_path / "catalog.fits", unit_parse_strict="silent")
    assert (str(read["ra"].unit), str(read["flux_w1"].unit)) == ("deg", "nmgy")


@pytest.mark.parametrize("name", ["cut.parquet", "cut.fits"])
def test_a_truncated_catalog_is_named(table, tmp_path, name):
    path = tmp_path / name
    write_catalog(table, path)
    path.write_bytes(path.read_bytes()[:40000])
    with pytest.raises(InputError, match=f"{name}: not a readable catalog"):
        read_catalog(path)


def test_a_real_cutout_leaves_noise_around_its_point_sources(shared_data):
    coadds = read_coadds(shared_data / "unwise_1866p257/fulldepth", "1866p257")
    fit = fit_tile(coadds, keep_images=True)
    chi = (coadds.image - fit.model - fit.sky) * np.sqrt(prepare_tile(coadds).weight)
    assert fit.table.num_rows >= 5
    assert 1.4826 * np.median(np.abs(chi), axis=(1, 2)) == pytest.approx([1, 1], abs=0.35)


def test_the_docs_list_the_columns_and_flags_of_the_code():
    script = Path(__file__).parents[2] / "docs/make_catalog_tables.py"
    assert subprocess.run([sys.executable, script, "--check"]).returncode == 0
