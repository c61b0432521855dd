"""Run folders as earlier releases wrote them. Their coadds were in /data."""

import json
import os
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import flows
from crowdsource_core import __version__
from crowdsource_core.errors import InputWarning
from crowdsource_core.validation import simulate_epochs, simulate_tiles
from flows.merge import inputs
from flows.merge.partitions import plan_partitions
from flows.merge.seams import reconcile, take_census
from flows.store.run_folder import RunFolder

TILE = "1497p015"
pytestmark = pytest.mark.filterwarnings("ignore:The WCS transformation has more axes")  # as above any table


def unpacked(version, folder):
    with tarfile.open(Path(__file__).with_name("data") / f"run_of_{version}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "run"


def assert_header_places_rows(legacy_file):
    rows, wcs = fits.getdata(legacy_file), WCS(fits.getheader(legacy_file), fix=False)
    ra, dec = wcs.all_pix2world(rows["y"], rows["x"], 0)
    np.testing.assert_allclose([ra, dec], [rows["ra"], rows["dec"]], atol=1e-2 / 3600, rtol=0)


def test_a_run_of_version_0_1_opens_and_can_be_finished(tmp_path, prefect, client):
    """The archive holds a run of two simulated cutouts and a failed third, as that release wrote it."""
    run, cluster = unpacked("0.1.0", tmp_path), flows.Cluster(scheduler=client.scheduler.address)
    status, old = flows.read_status(run), flows.open_run(run).tile(TILE)
    assert (status.done, list(status.failed)) == ([TILE, "1512p015"], ["1497p030"])
    assert len(old) > 100
    assert "No tile has a cutout" in flows.write_report(run).read_text()
    file, _ = flows.export_run(run, tmp_path / "legacy")
    assert_header_places_rows(file)

    simulate_tiles(tmp_path, ["1497p030"], size=96)
    (run / "run.json").write_text((run / "run.json").read_text().replace("/data", os.fspath(tmp_path)))
    status = flows.rerun_tiles(run, cluster=cluster)
    assert len(status.done) == 3 and status.catalog_is_current
    assert (flows.open_run(run).tile(TILE)["unwise_objid"] == old["unwise_objid"]).all()
    plan = RunFolder(run).plan()
    assert (plan["earlier_versions"], plan["software_version"]) == (["0.1.0"], __version__)


def catalog_rows(run):
    files = sorted((run / "catalog/objects/dataset").rglob("Npix=*.parquet"))
    return pa.concat_tables(pq.ParquetFile(file).read() for file in files).sort_by("unwise_objid")


def test_a_run_of_version_0_2_opens_merges_and_can_be_finished(tmp_path, prefect, client):
    """Of four simulated cutouts that overlap, two are done and merged, one failed and one is pending."""
    run, cluster = unpacked("0.2.0", tmp_path), flows.Cluster(scheduler=client.scheduler.address)
    done, failed, pending = [TILE, "1512p015"], "1497p030", "1512p030"
    status = flows.read_status(run)
    assert (status.done, list(status.failed), status.pending) == (done, [failed], [pending])
    tables = {tile: pq.ParquetFile(RunFolder(run).table(tile)).read() for tile in done}
    assert len(flows.open_run(run).tile(TILE)) == len(tables[TILE]) > 20
    assert "2 of 4" in flows.write_report(run).read_text()
    assert_header_places_rows(flows.export_run(run, tmp_path / "legacy")[0])

    # Later releases may add columns, so only those that 0.2.0 wrote are compared.
    merged = catalog_rows(run)
    shutil.rmtree(run / "catalog")
    assert flows.merge_run(run, cluster).catalog_is_current
    np.testing.assert_equal(catalog_rows(run).select(merged.column_names).to_pydict(), merged.to_pydict())

    simulate_tiles(tmp_path, [failed, pending], size=64, centre=(150.5, 2.27))
    (run / "run.json").write_text((run / "run.json").read_text().replace("/data", os.fspath(tmp_path)))
    status = flows.rerun_tiles(run, cluster=cluster)
    assert len(status.done) == 4 and status.catalog_is_current
    assert set(catalog_rows(run)["coadd_id"].to_pylist()) == set(status.done)
    assert catalog_rows(run)["nm_w1"].type == pa.int32() != tables[TILE]["nm_w1"].type
    for tile, old in tables.items():
        now = flows.open_run(run).tile(tile)
        for name in old.column_names:
            np.testing.assert_array_equal(now[name], old[name].to_numpy())
        np.testing.assert_array_equal(now["flux_model_w2"], now["flux_w2"])
        assert set(zip(now["extended"], now["radius"], now["axis_ratio"], strict=True)) == {(False, 0, 1)}
    plan = RunFolder(run).plan()
    assert "0.2.0" in [*plan.get("earlier_versions", []), plan["software_version"]]


def test_a_run_of_version_0_3_keeps_its_light_curves_and_can_be_finished(tmp_path, prefect, client):
    """Over three simulated epochs: one cutout is done and merged, and one is pending."""
    run, pending = unpacked("0.3.0", tmp_path), "2709p666"
    old = catalog_rows(run)
    assert flows.read_status(run).pending == [pending]
    assert flows.open_run(run).tile(TILE)["lightcurve_flux_w1"].shape == (len(old), 3)
    with pytest.warns(InputWarning, match="1 tile kept no record of each place"):
        flows.write_randoms(run, tmp_path / "randoms.fits", 100_000)
    randoms = flows.read_table(tmp_path / "randoms.fits")
    assert len(randoms) == pytest.approx(100_000 * (48 * 2.75 / 3600) ** 2, rel=0.3)
    assert np.median(randoms["nm_w1"]) == pytest.approx(np.median(old["nm_w1"]), rel=0.05)
    assert np.isnan(randoms["glare_w1"]).all() and (randoms["mag_limit_w1"].value > 15).all()

    simulate_epochs(tmp_path, [pending], size=48, every=8)
    (run / "run.json").write_text((run / "run.json").read_text().replace("/data", os.fspath(tmp_path)))
    status = flows.rerun_tiles(run, cluster=flows.Cluster(scheduler=client.scheduler.address))
    assert status.done == [TILE, pending] and status.catalog_is_current
    rows = catalog_rows(run)
    assert len(rows) > len(old) > 10
    kept = rows[: len(old)].select(old.column_names).cast(old.schema)  # the curves have gained places
    np.testing.assert_equal(kept.to_pydict(), old.to_pydict())
    assert "earlier release" in status.unchecked[TILE] and list(status.unchecked) == [TILE]

    simulate_epochs(tmp_path, [TILE], size=48, every=8, seed=9)
    flows.rerun_tiles(run, [TILE], flows.Cluster(scheduler=client.scheduler.address))
    was = dict(zip(old["unwise_objid"].to_pylist(), old["dec"].to_pylist(), strict=True))
    now = flows.open_run(run).tile(TILE)
    assert all(abs(was.get(row["unwise_objid"], row["dec"]) - row["dec"]) < 3 / 3600 for row in now)


def test_partitions_with_an_earlier_releases_columns_are_not_reused(tmp_path, prefect, client):
    run, far = unpacked("0.2.0", tmp_path), "2709p666"
    simulate_tiles(tmp_path, [far], size=64)
    plan = json.loads((run / "run.json").read_text().replace("/data", os.fspath(tmp_path)))
    (run / "run.json").write_text(json.dumps(plan | {"tiles": [TILE, "1512p015", far]}))
    # The archive keeps whole seconds of the tables' times, so the partitions are signed again as 0.2.0 did.
    folder = RunFolder(run)
    signatures = {
        each.name: inputs.signature(each.tiles, inputs.table_versions(folder), each.overruled)
        for each in layout_of(run, [TILE, "1512p015"], tmp_path / "seams").partitions
    }
    inputs.write_record(folder.catalog, {}, signatures, {})
    flows.rerun_tiles(run, far, flows.Cluster(scheduler=client.scheduler.address))
    assert catalog_rows(run)["nm_w1"].type == pa.int32()


def layout_of(run, tiles, scratch):
    scratch.mkdir()
    return plan_partitions([take_census(run, scratch, tiles)], [reconcile(scratch, tiles)], 10**6)
