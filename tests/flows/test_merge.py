import json

import hats
import lsdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hats.io.validation import is_valid_collection
from hats.pixel_math import compute_spatial_index

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.frame import unit_vectors
from crowdsource_core.unwise.grid import is_primary, tile_frame, tiles_in_cone
from flows.merge import graph
from flows.run_folder import RunFolder

# Where four base pixels of HEALPix meet, at RA 0; where three do; and a pole.
AWKWARD_TILES = sorted({t for place in [(0, 0), (0, 41.81), (0, 90)] for t in tiles_in_cone(*place, 0.8)})


def write_tile(folder, tile, rows=3000, seed=0):
    ra, dec = tile_frame(tile).to_sky(
        *np.random.default_rng([seed, int(tile[:4])]).uniform(0, 2047, (2, rows))
    )
    names = pa.array([f"{tile}o{row}" for row in range(rows)], pa.string())
    table = pa.table({"ra": ra, "dec": dec, "primary": is_primary(tile, ra, dec), "unwise_objid": names})
    folder.table(tile).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, folder.table(tile))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(graph, "MAX_PARTITION_ROWS", 2000)
    folder = RunFolder(tmp_path)
    folder.extend_plan({"settings": {}}, AWKWARD_TILES)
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
    assert sorted(rows["unwise_objid"]) == sorted(primary_rows(undisturbed.out)["unwise_objid"])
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
    def files():
        return {
            file: (file.stat().st_ino, file.read_bytes()) for file in folder.catalog.glob("*/dataset/*/*/*")
        }

    for tile in AWKWARD_TILES:
        write_tile(folder, tile)
    merge(client, folder)
    before = files()
    write_tile(folder, "0000p000", seed=1)
    assert not flows.read_status(folder.path).catalog_is_current
    merge(client, folder)
    after = files()
    assert 0 < len(before.items() & after.items()) < len(after)

    flows.merge_run(folder.path, flows.Cluster(scheduler=client.scheduler.address))
    assert not after.items() & files().items()
    assert {file: data for file, (_, data) in files().items()} == {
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
