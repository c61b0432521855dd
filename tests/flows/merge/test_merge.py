import json

import duckdb
import hats
import lsdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from hats.io.validation import is_valid_collection
from hats.pixel_math import compute_spatial_index
from scipy.spatial import KDTree

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.grid.frame import TileFrame, unit_vectors
from crowdsource_core.unwise.grid.tiles import is_primary, tile_frame, tiles_in_cone
from flows.merge import graph
from flows.store import files
from flows.store.run_folder import RunFolder

# Where four base pixels of HEALPix meet, at RA 0; where three do; and a pole.
AWKWARD_TILES = sorted({t for place in [(0, 0), (0, 41.81), (0, 90)] for t in tiles_in_cone(*place, 0.8)})
TURN = np.array([[0.96, 0.28], [-0.28, 0.96]])  # so that a lattice crosses every boundary


def write_tile(folder, tile, rows=3000, seed=0):
    ra, dec = tile_frame(tile).to_sky(
        *np.random.default_rng([seed, int(tile[:4])]).uniform(0, 2047, (2, rows))
    )
    names = pa.array([f"{tile}o{row}" for row in range(rows)], pa.string())
    table = pa.table({"ra": ra, "dec": dec, "primary": is_primary(tile, ra, dec), "unwise_objid": names})
    folder.table(tile).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table.append_column("radius", [np.zeros(rows, "f4")]), folder.table(tile))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(graph, "MAX_PARTITION_ROWS", 2000)
    folder = RunFolder(tmp_path)
    folder.extend_plan({"settings": {"coadds": "", "bands": [], "fit": {}}}, AWKWARD_TILES)
    return folder


def merge(client, folder):
    with folder.claim():
        graph.merge_tiles(client, folder)


def primary_rows(run):
    rows = pa.concat_tables(map(pq.read_table, sorted(run.glob("tiles/*/*")))).to_pandas()
    return rows[rows["primary"]]


def partitions(catalog):
    for file in catalog.glob("dataset/*/*/*.parquet"):
        pixel = hats.io.paths.get_healpix_from_path(str(file))
        yield (pixel.order, pixel.pixel), pq.ParquetFile(file).read().to_pandas()


def pixels_of(rows, order):
    return compute_spatial_index(rows["ra"].to_numpy(), rows["dec"].to_numpy()) >> 2 * (29 - order)


def test_lsdb_reads_a_run_with_each_source_once(undisturbed):
    path = undisturbed.out / "catalog"
    assert is_valid_collection(path, strict=True)
    catalog = lsdb.open_catalog(path)
    rows = catalog.compute()
    assert catalog.margin is not None
    counts = flows.read_status(undisturbed.out).rows
    overruled = set(rows["unwise_objid"]) ^ set(primary_rows(undisturbed.out)["unwise_objid"])
    assert len(overruled) == counts["seam_rows_added"] + counts["seam_rows_dropped"] < 10
    assert len(rows) == rows["unwise_objid"].nunique() == counts["sources"] == rows["primary"].sum()
    assert not KDTree(unit_vectors(rows["ra"], rows["dec"])).query_pairs(np.radians(1 / 3600))
    assert json.loads((path / "provenance.json").read_text())["run"]["settings"]["fit"]["threshold"] == 5
    assert set(rows["coadd_id"]) == set(undisturbed.tiles)
    assert pq.read_schema(path / "objects/dataset/_common_metadata").field("ra").metadata[b"unit"] == b"deg"


def test_partitions_hold_their_own_rows_and_margins_all_their_neighbours(client, folder):
    for tile in AWKWARD_TILES:
        write_tile(folder, tile)
    merge(client, folder)
    assert is_valid_collection(folder.catalog, strict=True)

    everything = primary_rows(folder.path)
    objects = dict(partitions(folder.catalog / "objects"))
    margins = dict(partitions(folder.catalog / "objects_10arcs"))
    assert sorted(name for rows in objects.values() for name in rows["unwise_objid"]) == sorted(
        everything["unwise_objid"]
    )
    for (order, pixel), rows in objects.items():
        assert len(rows) <= 2000
        assert (pixels_of(rows, order) == pixel).all()
        assert rows["_healpix_29"].is_monotonic_increasing

    # A source belongs to the margin of any other partition that a step of 10″ takes it into.
    here = unit_vectors(everything["ra"], everything["dec"])
    step = np.cross(here, np.random.default_rng(1).normal(size=here.shape))
    x, y, z = (here + np.radians(10 / 3600) * step / np.linalg.norm(step, axis=1, keepdims=True)).T
    moved = everything.assign(
        ra=np.degrees(np.arctan2(y, x)) % 360, dec=np.degrees(np.arctan2(z, np.hypot(x, y)))
    )
    before, after, crossings = pixels_of(everything, 29), pixels_of(moved, 29), 0
    for order, pixel in objects.keys() | margins.keys():
        inside, enters = (index >> 2 * (29 - order) == pixel for index in (before, after))
        margin = set(margins[order, pixel]["unwise_objid"]) if (order, pixel) in margins else set()
        assert set(everything["unwise_objid"][enters & ~inside]) <= margin
        assert margin.isdisjoint(everything["unwise_objid"][inside])
        crossings += (enters & ~inside).sum()
    assert crossings > 100


def test_only_partitions_whose_tiles_changed_are_rewritten(client, folder):
    def contents():
        return {
            file: (file.stat().st_ino, file.read_bytes()) for file in folder.catalog.glob("*/dataset/*/*/*")
        }

    for tile in AWKWARD_TILES:
        write_tile(folder, tile)
    merge(client, folder)
    before = contents()
    write_tile(folder, "0000p000", seed=1)
    assert not flows.read_status(folder.path).catalog_is_current
    merge(client, folder)
    after = contents()
    assert 0 < len(before.items() & after.items()) < len(after)

    flows.merge_run(folder.path, flows.Cluster(scheduler=client.scheduler.address))
    assert not after.items() & contents().items()
    assert {file: data for file, (_, data) in contents().items()} == {
        file: data for file, (_, data) in after.items()
    }


def test_tiles_with_no_sources_give_an_empty_catalog(client, folder):
    write_tile(folder, "0000p000", rows=0)
    merge(client, folder)
    assert hats.read_hats(folder.catalog).main_catalog.catalog_info.total_rows == 0
    listed = json.loads((folder.catalog / "tiles.json").read_text())
    assert listed == {"merged": ["0000p000"], "missing": [t for t in AWKWARD_TILES if t != "0000p000"]}


def test_a_damaged_table_is_named_and_the_old_catalog_kept(client, folder):
    write_tile(folder, "0000p000")
    merge(client, folder)
    folder.table("0000p000").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"0000p000\.parquet: damaged .* --tiles 0000p000"):
        merge(client, folder)
    assert is_valid_collection(folder.catalog, strict=True)


def test_a_cone_search_a_cross_match_and_a_query(undisturbed, sky):
    catalog = lsdb.open_catalog(undisturbed.out / "catalog")
    rows = catalog.compute()
    distance = SkyCoord(rows["ra"].to_numpy(), rows["dec"].to_numpy(), unit="deg").separation(
        SkyCoord(150.5, 2.27, unit="deg")
    )
    cone = catalog.cone_search(150.5, 2.27, 90).compute()
    assert len(cone) > 20
    assert set(cone["unwise_objid"]) == set(rows["unwise_objid"][distance.arcsec < 90])

    truth = (
        pq.read_table(sky / "truth.parquet")
        .to_pandas()
        .query("clean and flux_w1 > 300")[["ra", "dec", "flux_w1"]]
    )
    matched = (
        lsdb.from_dataframe(truth)
        .crossmatch(catalog, radius_arcsec=2, suffixes=("_true", ""), suffix_method="all_columns")
        .compute()
    )
    assert len(matched) > 0.9 * len(truth) > 20
    assert np.median(matched["flux_w1"] / matched["flux_w1_true"]) == pytest.approx(1, abs=0.02)

    pattern = str(undisturbed.out / "catalog/objects/dataset/**/*.parquet")
    query = "SELECT count(*), max(flux_w1) FROM read_parquet(?) WHERE flux_w1 > 10 * dflux_total_w1"
    bright = rows[rows["flux_w1"] > 10 * rows["dflux_total_w1"]]
    assert duckdb.execute(query, [pattern]).fetchall() == [(len(bright), bright["flux_w1"].max())]


@pytest.mark.parametrize("place", [(0, 90), (359.24, 0.757), (150.5, 2.27), (3, -80.2)])
def test_sources_on_boundaries_and_corners_appear_exactly_once(client, tmp_path, place):
    """Each tile places every source with an error of its own, as large as at the limit of detection."""
    tiles, rng = tiles_in_cone(*place, 0.3), np.random.default_rng(2)
    folder = RunFolder(tmp_path)
    folder.extend_plan({"settings": {"coadds": "", "bands": [], "fit": {}}}, tiles)
    lattice = np.mgrid[-350:350:5.1, -350:350:5.1].reshape(2, -1)
    sky = TileFrame("", *place).to_sky(*(TURN @ lattice + 1023.5))
    for tile in tiles:
        x, y = tile_frame(tile).to_pixel(*sky) + rng.normal(0, 0.22, lattice.shape)
        seen = np.flatnonzero(np.maximum(abs(x - 1023.5), abs(y - 1023.5)) < 1024)
        ra, dec = tile_frame(tile).to_sky(x[seen], y[seen])
        folder.table(tile).parent.mkdir(parents=True, exist_ok=True)
        table = pa.table({"ra": ra, "dec": dec, "primary": is_primary(tile, ra, dec), "source": seen})
        ids = pa.array([f"{tile}o{source}" for source in seen], pa.string())
        table = table.append_column("radius", [np.zeros(len(seen), "f4")])
        pq.write_table(table.append_column("unwise_objid", ids), folder.table(tile))
    merge(client, folder)
    by_flag = np.bincount(primary_rows(tmp_path)["source"], minlength=lattice.shape[1])
    assert (by_flag != 1).any()
    merged = np.concatenate([rows["source"] for _, rows in partitions(folder.catalog / "objects")])
    assert sorted(merged) == list(range(lattice.shape[1]))


def test_rows_left_outside_a_partial_sky_are_counted(client, folder):
    write_tile(folder, "0000p000")
    merge(client, folder)
    left = 3000 - len(primary_rows(folder.path))
    expected = f"{left} non-primary rows stayed in the tile tables; {left} of them belong to tiles that"
    assert left > 100 and expected in str(flows.read_status(folder.path))


@pytest.mark.parametrize("can_exchange", [True, False])
def test_an_interrupted_merge_leaves_the_previous_catalog(client, folder, monkeypatch, can_exchange):
    def interrupt(*_):
        raise KeyboardInterrupt

    def rows():
        return len(lsdb.open_catalog(folder.catalog).compute())

    if not can_exchange:
        monkeypatch.setattr(files, "_exchange", lambda *_: False)
    write_tile(folder, "0000p000")
    merge(client, folder)
    before = rows()
    write_tile(folder, "0000p000", rows=100)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(graph.inputs, "write_record", interrupt)
        merge(client, folder)
    assert rows() == before

    folder.catalog.rename(folder.path / ".catalog.replaced")  # as if killed between two renames
    with folder.claim():
        assert rows() == before
    merge(client, folder)
    assert rows() < 100
    assert {path.name for path in folder.path.iterdir()} == {
        ".lock",
        ".verified",
        "catalog",
        "run.json",
        "tiles",
    }
