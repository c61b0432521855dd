"""Artificial sources, the maps, the randoms and the selection function."""

import shutil
from functools import partial

import healpy
import lsdb
import numpy as np
import pytest
from hats.io.validation import is_valid_catalog
from scipy.spatial import KDTree
from scipy.special import expit

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.unwise import coadd_psf, primary_tile, read_coadds
from crowdsource_core.unwise.coadds.reading import write_coadds
from crowdsource_core.unwise.grid.frame import unit_vectors
from crowdsource_core.validation import simulate_tiles
from flows.cli import main
from flows.products.maps.files import current_maps
from flows.products.selection.completeness import Completeness, Places
from flows.store.run_folder import RunFolder

TILE, SIDE = "1497p015", 640
AREA = (SIDE * 2.75 / 3600) ** 2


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


@pytest.fixture(scope="module")
def field(undisturbed, tmp_path_factory):
    """A run with artificial sources, a ghost, a gap in W2 and a bright star; its truth; and its frame."""
    folder = tmp_path_factory.mktemp("field")
    truth = simulate_tiles(folder / "plain", [TILE], size=SIDE).to_pandas()
    coadds = read_coadds(folder / "plain/coadds", TILE)
    coadds.mask[20:100, 500:600] |= 1 << 25
    coadds.invvar[1, 600:, :160] = 0
    for image, band in zip(coadds.image, coadds.bands, strict=True):
        image[-325:, -325:] += 10 ** (0.4 * (22.5 - 5)) * coadd_psf(band, coadds.frame, 477, 477, 162)
    write_coadds(folder / "coadds", coadds)
    cluster = {"scheduler": undisturbed.cluster["scheduler"]}
    survey = flows.load_survey(
        coadds=folder / "coadds",
        tiles=TILE,
        out=folder / "run",
        artificial_stars=True,
        cluster=cluster,
        fit={"subregion_size": 330},
    )
    assert flows.run_survey(survey).done == [TILE]
    truth["x"], truth["y"] = coadds.frame.to_pixel(truth["ra"], truth["dec"])
    truth["from_star"] = np.hypot(truth["x"] - 477, truth["y"] - 477)
    return survey.out, truth[coadds.frame.contains(truth["x"], truth["y"])], coadds.frame


def is_matched(truth, rows, band="w1"):
    """As an artificial source is found: within 2″, and a factor of 3 in flux."""
    tree = KDTree(unit_vectors(rows["ra"].value, rows["dec"].value))
    apart, nearest = tree.query(unit_vectors(truth["ra"], truth["dec"]))
    ratio = rows[f"flux_model_{band}"].value[nearest] / truth[f"flux_{band}"].to_numpy()
    return (apart < np.radians(2 / 3600)) & (ratio > 1 / 3) & (ratio < 3)


def test_the_maps_agree_with_the_truth(field):
    run, truth, frame = field
    table, centre = flows.open_run(run).tile(TILE), frame.to_sky(110, 250)
    assert main(["maps", str(run)]) == 0
    area = read_map(run, "coverage") * healpy.nside2pixarea(256, degrees=True)
    assert area.sum() == pytest.approx(AREA, rel=0.01)
    assert np.nansum(read_map(run, "density") * area) == pytest.approx(len(table), rel=0.002)
    there = healpy.ang2pix(256, *centre, lonlat=True)
    assert 0.95 < read_map(run, "coverage").max() <= 1
    assert read_map(run, "frames_w1")[there] == pytest.approx(np.mean(table["nm_w1"]), rel=0.1)
    depth = 22.5 - 2.5 * np.log10(5 * np.nanmedian(table["dflux_total_w2"]))
    assert read_map(run, "depth_w2")[there] == pytest.approx(depth, abs=0.1)

    truth = truth[truth["from_star"] > 200]
    for band in ("w1", "w2"):
        found = is_matched(truth, table, band)
        magnitude = 22.5 - 2.5 * np.log10(truth[f"flux_{band}"])
        half, most = (read_map(run, f"complete{share}_{band}")[there] for share in (50, 90))
        assert (
            found[abs(magnitude - half + 0.15) < 0.05].mean()
            > 0.5
            > found[abs(magnitude - half - 0.15) < 0.05].mean()
        )
        assert found[abs(magnitude - most) < 0.1].mean() == pytest.approx(0.9, abs=0.1)
        chances = flows.detection_chance(run, truth["ra"], truth["dec"], half, band)
        assert np.median(chances) == pytest.approx(0.5, abs=0.1)
    bright, faint = flows.detection_chance(run, *centre, [14, 23])
    assert bright > 0.95 and faint < 0.001
    assert np.isnan(flows.detection_chance(run, [10, np.nan, centre[0] + 0.6], centre[1], 15)).all()

    assert main(["maps", str(run), "--nside", "1024"]) == 0
    fine = read_map(run, "coverage") * healpy.nside2pixarea(1024, degrees=True)
    assert (
        np.nansum(fine) == pytest.approx(AREA, rel=0.01)
        and (run / "maps/coverage.fits").stat().st_size < 10_000
    )
    assert np.nansum(fine * read_map(run, "masked_w2")) / AREA > 40 * 160 / SIDE**2
    (run / "maps/depth_w1.fits").unlink()
    (renewed,) = [each for each in current_maps(RunFolder(run)) if each.name == "depth_w1"]
    expected = read_map(run, "depth_w1")[healpy.ang2pix(1024, *centre, lonlat=True)]
    np.testing.assert_array_equal(renewed.at(*np.array([centre, (10, 0)]).T), [expected, np.nan])
    with pytest.raises(InputError, match="power of two"):
        flows.write_maps(run, 8192)


def test_the_chance_of_a_clean_row_knows_glare_and_masks(field):
    run, truth, frame = field
    truth = truth[truth["flux_w1"].between(150, 5000)]
    table, cut = flows.open_run(run).tile(TILE), partial(flows.is_clean, band="w1")
    magnitude, is_clean = 22.5 - 2.5 * np.log10(truth["flux_w1"]), is_matched(truth, table[cut(table)])
    chance = flows.detection_chance(run, truth["ra"], truth["dec"], magnitude, cut=cut)
    rings = [truth["from_star"].between(*ring) for ring in ((0, 30), (30, 70), (70, 900))]
    assert [chance[ring].mean() for ring in rings] == pytest.approx(
        [is_clean[ring].mean() for ring in rings], abs=0.1
    )
    assert chance[rings[0]].mean() < 0.3 < 0.75 < chance[rings[2]].mean()
    ghost = frame.to_sky(550, 60)
    assert (
        flows.detection_chance(run, *ghost, 16, cut=cut)
        < 0.01
        < 0.8
        < flows.detection_chance(run, *ghost, 16)
    )

    points, large = (
        flows.detection_chance(run, truth["ra"], truth["dec"], 18.2, among=among).mean()
        for among in (None, lambda each: each["radius"] > 3)
    )
    assert large < points - 0.15
    with pytest.raises(InputError, match="asks for the column 'nm_w1'"):
        flows.detection_chance(run, *ghost, 16, cut=lambda rows: rows["nm_w1"] > 100)
    assert np.isnan(flows.detection_chance(run, *ghost, 8, cut=cut))  # no artificial source is so bright
    assert np.isnan(flows.detection_chance(run, *ghost, 19, among=lambda each: each["mag_w1"] < 17))


def test_randoms_are_uniform_and_have_the_flags_of_their_places(field, tmp_path):
    run, _, frame = field
    assert main(["randoms", str(run), "--density", "1e5", "--out", str(tmp_path / "r.parquet")]) == 0
    randoms, table = flows.read_table(tmp_path / "r.parquet"), flows.open_run(run).tile(TILE)
    x, y = frame.to_pixel(randoms["ra"], randoms["dec"])
    counts = np.histogram2d(x, y, 4, [(-0.5, SIDE - 0.5)] * 2)[0]
    assert counts.sum() == len(randoms) and np.sum((counts - 1e5 * AREA / 16) ** 2 / counts) < 35
    in_ghost = (abs(x - 549.5) < 50) & (abs(y - 59.5) < 40)
    assert (
        flows.has_flag(randoms[in_ghost], "GHOST", "w1").all()
        and not flows.is_unmasked(randoms)[in_ghost].any()
    )
    in_gap = (x < 159.5) & (y > 599.5)
    assert (flows.has_flag(randoms, "NO_DATA", "w2") == in_gap).all() and np.isnan(
        randoms["mag_limit_w2"][in_gap]
    ).all()
    from_star = np.hypot(x - 477, y - 477)
    assert (
        np.median(randoms["glare_w1"][from_star < 25]) > 30
        and np.median(randoms["glare_w1"][from_star > 200]) == 0
    )
    apart, nearest = KDTree(np.column_stack([x, y])).query(np.column_stack([table["x"], table["y"]]))
    for name, scatter in (("nm_w2", 2), ("sky_w1", 0.3), ("mag_limit_w1", 0.15)):
        assert np.nanmedian(abs(randoms[name][nearest] - table[name])[apart < 1].value) < scatter
    assert RunFolder(run).footprint(TILE).stat().st_size < 0.05 * sum(
        path.stat().st_size
        for name in ("tiles", "catalog/objects/dataset", "ids")
        for path in (run / name).rglob("*.parquet")
    )


def test_randoms_cover_each_place_once_in_every_format(undisturbed, tmp_path):
    write = partial(flows.write_randoms, undisturbed.out, density=100_000)
    count = write(tmp_path / "r.fits")
    rows = flows.read_table(tmp_path / "r.fits")
    assert (primary_tile(rows["ra"], rows["dec"]) == rows["coadd_id"]).all() and len(
        set(rows["coadd_id"])
    ) == 4
    ra, dec = np.meshgrid(np.arange(150.3, 150.7, 0.001), np.arange(2.1, 2.5, 0.001))
    frames = [read_coadds(undisturbed.coadds, tile).frame for tile in undisturbed.tiles]
    area = np.any([each.contains(*each.to_pixel(ra, dec)) for each in frames], axis=0).sum() * 1e-6
    assert count == pytest.approx(100_000 * area, abs=3 * count**0.5)
    for _ in range(2):
        assert write(tmp_path / "hats") == count
    assert is_valid_catalog(tmp_path / "hats", strict=True)
    assert sorted(lsdb.open_catalog(tmp_path / "hats").compute()["ra"]) == sorted(rows["ra"])
    with pytest.raises(InputError, match="no column flags_unwise_w1"):
        flows.is_unmasked(lsdb.open_catalog(tmp_path / "hats", columns=["flags_info_w1"]).compute())
    write(tmp_path / "r.fits", seed=1)
    assert not set(flows.read_table(tmp_path / "r.fits")["ra"]) & set(rows["ra"])
    (tmp_path / "hats/notes.txt").write_text("mine")
    for out in (tmp_path / "hats", undisturbed.out / "catalog", RunFolder(undisturbed.out).table(TILE)):
        with pytest.raises(InputError, match=r"not replaced|the run.s own files"):
            write(out)
    with pytest.raises(InputError, match="at most 100,000"):
        write(tmp_path / "r.fits", density=float("nan"))


def test_a_run_without_stars_or_footprints_still_has_maps(undisturbed, tmp_path):
    run = shutil.copytree(undisturbed.out, tmp_path / "run")
    names = {path.stem for path in flows.write_maps(run)}
    assert "masked_w2" in names and "complete50_w1" not in names
    coverage, depth = read_map(run, "coverage"), read_map(run, "depth_w1")
    shutil.rmtree(run / "footprints")
    flows.write_maps(run)
    np.testing.assert_allclose(read_map(run, "coverage"), coverage)
    np.testing.assert_allclose(read_map(run, "depth_w1"), depth, atol=0.2)
    with pytest.raises(InputError, match="no artificial stars"):
        flows.detection_chance(run, 150.5, 2.27, 15)


def test_the_curves_tell_depth_and_glare_from_a_cut_in_magnitude():
    rng = np.random.default_rng(1)
    magnitude, error = rng.uniform(13, 20, 6000), rng.lognormal(2, 0.15, 6000)
    places = Places(error, rng.lognormal(1, 2, 6000) * (rng.random(6000) < 0.2))
    found = rng.random(6000) < expit((places.limit(64) - magnitude) / 0.2)
    plain = Completeness.of(magnitude, places, found, is_cut=False)
    assert plain.glare_area == 64
    np.testing.assert_allclose(plain.depth(0.5, places), places.limit(64), atol=0.05)
    np.testing.assert_allclose(plain.depth(0.9, places), places.limit(64) - 0.2 * np.log(9), atol=0.1)

    cut = Completeness.of(magnitude, places, found & (magnitude < 16.6), is_cut=True)
    grid = np.arange(14, 20, 0.02)
    deep, shallow = (
        cut.chance(grid, Places(np.full(300, each), np.zeros(300))).sum() * 0.02 for each in (6, 9)
    )
    assert [deep, shallow] == pytest.approx([2.6, 2.6], abs=0.06)  # a bright sample does not follow the depth
