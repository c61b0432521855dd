"""Run folders as earlier releases wrote them. Their coadds were in /data."""

import os
import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import flows
from crowdsource_core import __version__
from crowdsource_core.validation import simulate_tiles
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
