"""Artificial stars, the maps and the selection function."""

import shutil

import healpy
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.special import expit

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.unwise import read_coadds
from crowdsource_core.unwise.footprint import Footprint
from crowdsource_core.unwise.grid.frame import unit_vectors
from crowdsource_core.unwise.images import prepare_tile
from crowdsource_core.validation import simulate_tiles
from flows.cli import main
from flows.products.maps.completeness import MAGNITUDES, Completeness
from flows.store.run_folder import RunFolder

TILE = "1497p015"


def read_map(run, name):
    values = healpy.read_map(run / f"maps/{name}.fits")  # in rings, so the header's order counts
    return np.where(values == np.float32(healpy.UNSEEN), np.nan, values)


def test_stars_leave_the_catalog_alone_and_come_again_the_same(job, undisturbed):
    assert job.run(artificial_stars=True).done == job.tiles
    assert job.catalog() == undisturbed.catalog()
    folder = RunFolder(job.out)
    stars, written = folder.stars(TILE).read_bytes(), folder.table(TILE).stat().st_mtime_ns
    assert stars != folder.stars(job.tiles[1]).read_bytes()
    folder.stars(TILE).unlink()  # as in a run that had none at first
    assert job.rerun().catalog_is_current
    assert folder.stars(TILE).read_bytes() == stars and folder.table(TILE).stat().st_mtime_ns == written
    assert "W2 magnitude at which 50% of stars are found" in flows.write_report(job.out).read_text()


def test_the_maps_agree_with_the_truth(job):
    shutil.rmtree(job.coadds)
    truth = simulate_tiles(job.folder, [TILE], size=640).to_pandas()
    job.run(tiles=[TILE], artificial_stars=True, fit={"subregion_size": 512})
    table, centre = flows.open_run(job.out).tile(TILE), (truth["ra"].mean(), truth["dec"].mean())
    before = flows.detection_chance(job.out, *centre, [14, 18.7, 23])
    assert not (job.out / "maps").exists() and main(["maps", str(job.out)]) == 0

    area = read_map(job.out, "coverage") * healpy.nside2pixarea(256, degrees=True)
    assert area.sum() == pytest.approx((640 * 2.75 / 3600) ** 2, rel=0.01)
    assert np.nansum(read_map(job.out, "density") * area) == pytest.approx(len(table), rel=0.002)
    there = healpy.ang2pix(256, *centre, lonlat=True)
    assert 0.95 < read_map(job.out, "coverage").max() <= 1
    assert read_map(job.out, "frames_w1")[there] == pytest.approx(np.mean(table["nm_w1"]), rel=0.1)
    depth = 22.5 - 2.5 * np.log10(5 * np.median(table["dflux_total_w2"]))
    assert read_map(job.out, "depth_w2")[there] == pytest.approx(depth, abs=0.1)

    rows = KDTree(unit_vectors(table["ra"].value, table["dec"].value))
    found = rows.query(unit_vectors(truth["ra"], truth["dec"]))[0] < np.radians(2 / 3600)
    for band in ("w1", "w2"):
        magnitude = 22.5 - 2.5 * np.log10(truth[f"flux_{band}"])
        half, most = (read_map(job.out, f"complete{share}_{band}")[there] for share in (50, 90))
        assert (
            found[abs(magnitude - half + 0.15) < 0.05].mean()
            > 0.5
            > found[abs(magnitude - half - 0.15) < 0.05].mean()
        )
        assert found[abs(magnitude - most) < 0.1].mean() == pytest.approx(0.9, abs=0.1)
        assert flows.detection_chance(job.out, *centre, half, band) == pytest.approx(0.5, abs=0.01)
    assert before[0] > 0.95 and before[2] < 0.001
    np.testing.assert_array_equal(flows.detection_chance(job.out, *centre, [14, 18.7, 23]), before)
    assert np.isnan(flows.detection_chance(job.out, [10, np.nan], 2, 15)).all()


def test_a_run_without_stars_or_footprints_still_has_maps(undisturbed, tmp_path):
    run = shutil.copytree(undisturbed.out, tmp_path / "run")
    names = {path.stem for path in flows.write_maps(run)}
    assert "masked_w2" in names and "complete50_w1" not in names
    coverage = read_map(run, "coverage")
    shutil.rmtree(run / "footprints")
    flows.write_maps(run)
    np.testing.assert_allclose(read_map(run, "coverage"), coverage)
    with pytest.raises(InputError, match="no artificial stars"):
        flows.detection_chance(run, 150.5, 2.27, 15)


def test_the_footprint_tells_gaps_from_masks(sky):
    coadds = read_coadds(sky / "coadds", TILE)
    coadds.mask[...], coadds.invvar[:, :, :24], coadds.invvar[1, :16] = 0, 0, 0
    coadds.mask[64:, 64:] = 1 << 25  # a ghost in W1
    footprint = Footprint.of(prepare_tile(coadds))
    assert footprint.covered[3, :3].tolist() == [0, 0.5, 1]
    assert footprint.masked.mean((1, 2)).tolist() == pytest.approx([0.25, 16 * 104 / 128**2], abs=0.01)
    ragged = Footprint.of(prepare_tile(coadds).cutout((slice(0, 52), slice(0, 28))))
    assert ragged.covered.shape == (4, 2) and ragged.covered[3].tolist() == pytest.approx(
        [0, 1 / 3], abs=1e-3
    )


def test_each_pixel_has_its_own_depth_or_borrows_from_those_around():
    rng, depths = np.random.default_rng(1), np.array([15.0, 18.0, 17, 17, 17, 17, 17, 17, *[0] * 120])
    added = np.outer([100, 100, 0, 0, 10, 10, 10, 10, *[0] * 120], abs(MAGNITUDES - 16.5) < 3)
    found = rng.binomial(added, expit((depths[:, None] - MAGNITUDES) / 0.2))
    completeness = Completeness.of(np.stack([added, found], 1), added.any(1))
    half = completeness.depth(0.5)
    np.testing.assert_allclose(half[[0, 1, 4]], [15, 18, 17], atol=0.1)
    assert np.ptp(half[4:8]) == 0 and np.isnan(half[[2, 8, 127]]).all()
    assert completeness.depth(0.9)[0] == pytest.approx(15 - 0.2 * np.log(9), abs=0.15)
