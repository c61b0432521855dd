"""What LSDB needs besides the partitions: coverage, an index of ids, and a name."""

import shutil

import astropy.units as u
import lsdb
import pyarrow.parquet as pq
from hats.io.validation import is_valid_collection

import flows


def test_lsdb_knows_the_coverage_and_finds_rows_by_id(undisturbed):
    catalog = lsdb.open_catalog(undisturbed.out / "catalog")
    rows = catalog.compute()
    assert list(rows.columns) == pq.read_schema(next(undisturbed.out.glob("tiles/*/*.parquet"))).names
    coverage = catalog.hc_structure.moc
    assert coverage.contains_lonlat(
        rows["ra"].to_numpy(float) * u.deg, rows["dec"].to_numpy(float) * u.deg
    ).all()
    assert coverage.sky_fraction * 41_253 < 0.3
    wanted = rows.groupby("coadd_id").tail(1)
    found = catalog.id_search({"unwise_objid": wanted["unwise_objid"].tolist()}).compute()
    assert sorted(found["ra"]) == sorted(wanted["ra"]) and len(found) == 4
    assert not len(catalog.id_search({"unwise_objid": "1497p015w1w2o9999999"}).compute())
    assert is_valid_collection(undisturbed.out / "catalog", strict=True)


def test_runs_have_names_of_their_own_and_merge_gives_the_index(undisturbed, client, tmp_path):
    copy = shutil.copytree(undisturbed.out, tmp_path / "Ma sœur, 2")
    shutil.rmtree(copy / "catalog/objects_by_id")
    flows.merge_run(copy, flows.Cluster(scheduler=client.scheduler.address))
    first, second = (lsdb.open_catalog(run / "catalog").name for run in (undisturbed.out, copy))
    assert first.startswith("unwise_run_") and second.startswith("unwise_ma_s_ur_2_")
    assert undisturbed.catalog(copy) == undisturbed.catalog()
