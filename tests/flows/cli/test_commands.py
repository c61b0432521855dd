"""The commands that need no cluster, and the refusals of those that do."""

import hashlib
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.stats import mad_std
from astropy.table import Table
from astropy.wcs import WCS

import flows
from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.io import remote
from crowdsource_core.unwise.coadds.reading import read_coadds
from flows.cli import main
from flows.planning import plan_run
from flows.store.files import write_json
from flows.store.run_folder import Failure


@pytest.fixture
def crowdsource(capsys, tmp_path, sky, monkeypatch):
    """Runs a command line in an empty folder; COADDS stands for the simulated sky."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.replace("COADDS", str(sky / "coadds")).split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def folder(tmp_path, sky):
    """A run with one tile done, five failed and one pending."""
    tiles = flows.select_tiles("all")[:7]
    folder = plan_run(flows.Survey(coadds=sky / "coadds", tiles=tiles, out=tmp_path / "run")).folder
    pq.write_table(pa.table({"ra": [1.0]}), tmp_path / "table")
    folder.accept_table(tiles[0], tmp_path / "table")
    for tile, cause in zip(tiles[1:6], ["timed out", *["truncated"] * 4], strict=True):
        folder.record_failure(tile, Failure(cause, f"{tile}.fits: {cause}", 1, ""))
    return folder


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("", "required"),
        ("run --tiles all --out run", "needs --coadds"),
        ("run --coadds COADDS --tiles 1497p016 --out run", "'1497p016' is not an unWISE tile"),
        ("run --coadds COADDS --tiles mine.txt --out run", "mine.txt: No such file"),
        ("run --coadds nowhere --tiles all --out run", "nowhere: no such folder"),
        ("run --coadds COADDS --tiles all --out run --psf-dir psf", "unwisecat.fits: no such PSF model"),
        ("run --coadds COADDS --tiles all --out run --threshold nan", "threshold must be"),
        ("run --coadds COADDS --tiles all --out run --workers 2 --scheduler a:1", "not allowed with"),
        ("run --coadds COADDS --tiles all --out /dev/null/run", "Not a directory"),
        ("run --config survey.toml", "survey.toml: No such file"),
        ("status run", "not a run folder"),
        ("rerun run", "not a run folder"),
        ("merge run", "not a run folder"),
        ("tile 0000p000 --coadds COADDS --out a.fits", "0000p000-w1-img-m.fits: no such file"),
        ("tile 1497p015 --coadds nowhere --out a.fits", "nowhere: no such folder"),
        (
            "tile 1497p015 --coadds COADDS --out a.fits"
            " --residuals COADDS/149/1497p015/unwise-1497p015-w1-img-m.fits",
            "is not a file of our residuals",
        ),
        ("tile 1497p015 --coadds COADDS --out a.txt", "must end in .parquet or .fits"),
        ("tile 1497p015 --coadds COADDS --out /dev/null/a.fits", "cannot be written"),
        ("tile 1497p015 --coadds COADDS --out a.fits --residuals a.fits", "both"),
        ("tile 1497p015 --coadds COADDS --out a.fits --bands w1 --band-weights 1,1", "do not match"),
        ("tile 1497p015 --coadds nonsense://a --out a.fits", "cannot open this kind of URL"),
        ("tiles --cone 10 95 1", "Dec must be"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(crowdsource, tmp_path, line, problem):
    status, out, err = crowdsource(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert problem in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "problem"), [("--cron never", "cron"), ("--cron @daily --timezone Mars", "Mars")]
)
def test_a_bad_schedule_is_refused(crowdsource, tmp_path, sky, environment, options, problem):
    (tmp_path / "s.toml").write_text(f'coadds = "{sky}"\ntiles = "all"\nout = "runs"')
    status, _, err = crowdsource(f"schedule --config s.toml {options}")
    assert status == 2
    assert problem in err


def test_a_folder_of_other_things_is_left_alone(crowdsource, tmp_path):
    (tmp_path / "mine/staging").mkdir(parents=True)
    assert crowdsource("run --coadds COADDS --tiles all --out mine")[0] == 2
    assert [path.name for path in (tmp_path / "mine").iterdir()] == ["staging"]


def test_a_newer_format_is_refused(crowdsource, folder):
    write_json(folder.path / "run.json", {"format_version": 2})
    status, _, err = crowdsource("status run")
    assert status == 2
    assert "format 2 needs a newer" in err


def test_status_groups_failures_by_cause(crowdsource, folder):
    status, out, _ = crowdsource("status run")
    assert status == 1
    assert "1 done, 5 failed, 1 pending, of 7 tiles\nNot running" in out
    assert out.index("Failed, truncated: 4") < out.index("and 1 more") < out.index("Failed, timed out: 1")

    tiles = folder.plan()["tiles"]
    listed = json.loads(crowdsource("status run --json")[1])
    assert (listed["done"], list(listed["failed"]), listed["pending"]) == (tiles[:1], tiles[1:6], tiles[6:])
    assert listed["failed"][tiles[1]] == f"{tiles[1]}.fits: timed out"


def test_status_gives_the_pace_of_a_live_run(crowdsource, folder):
    with folder.claim():
        write_json(folder.rate_file, {"tiles_per_hour": 1200, "hours_left": 2.5})
        assert "Running: 1,200 tiles an hour, 2 h 30 min left" in crowdsource("status run")[1]


def test_tiles_lists_a_cone(crowdsource):
    assert crowdsource("tiles --cone 149.7 1.5 0.1") == (0, "1497p015\n", "")
    assert len(crowdsource("tiles")[1].split()) == 18240


def test_tile_writes_a_catalog_and_residuals_that_are_noise(crowdsource, sky):
    assert crowdsource("tile 1497p015 --coadds COADDS --out new/a.fits --residuals r.fits")[0] == 0
    catalog, coadds = (
        Table.read("new/a.fits", unit_parse_strict="silent"),
        read_coadds(sky / "coadds", "1497p015"),
    )
    with fits.open("r.fits") as images:
        model, sky_level, residual = (images[f"{kind}_W2"].data for kind in ("MODEL", "SKY", "RESIDUAL"))
        np.testing.assert_allclose(model + sky_level + residual, coadds.image[1], rtol=1e-5, atol=1e-3)
        assert 0.9 < mad_std(residual * np.sqrt(coadds.invvar[1])) < 1.3
        x, _ = WCS(images["MODEL_W1"].header).all_world2pix(catalog["ra"], catalog["dec"], 0)
    np.testing.assert_allclose(x, catalog["x"], atol=1e-3)


@pytest.mark.parametrize(
    ("line", "too_slow"),
    [
        ("--help", "astropy numpy pydantic pyarrow dask prefect"),
        ("status {run}", "astropy numpy pydantic pyarrow dask prefect"),
        (
            "tile 1497p015 --coadds {coadds} --out {run}/a.parquet",
            "pydantic dask prefect fsspec",
        ),
    ],
)
def test_light_commands_import_nothing_heavy(folder, sky, line, too_slow):
    flows.read_status(folder.path)  # as a run does at its end; the first check of a table reads its footer
    script = (
        "import atexit, sys; from flows.cli import main; atexit.register(lambda: print(*sys.modules)); "
        "assert main(sys.argv[1:]) < 2"
    )
    words = line.format(run=folder.path, coadds=sky / "coadds").split()
    modules = (
        subprocess.check_output([sys.executable, "-c", script, *words], text=True).splitlines()[-1].split()
    )
    assert not set(too_slow.split()) & set(modules)


@pytest.fixture
def mirror(file_server, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(remote, "FIRST_PAUSE", 0.001)
    file_server.root = tmp_path_factory.mktemp("mirror")
    monkeypatch.setattr("flows.products.psf_download.OFFICIAL_URL", file_server.url)
    for name, band in BANDS.items():
        (file_server.root / band.psf_file).write_bytes(content := name.encode() * 1000)
        monkeypatch.setitem(BANDS, name, replace(band, psf_sha256=hashlib.sha256(content).hexdigest()))
    return file_server


def test_fetch_psf_outlasts_a_cut_download_and_fetches_once(crowdsource, mirror, tmp_path):
    mirror.fault = lambda path, nth: "cut unannounced" if nth == 1 else None
    assert crowdsource("fetch-psf")[0] == crowdsource("fetch-psf")[0] == 0
    assert len(mirror.requests) == 2 * len(BANDS)
    assert (tmp_path / "unwise_psf" / BANDS["w2"].psf_file).read_bytes() == b"w2" * 1000


def test_fetch_psf_keeps_a_model_of_the_users_own(crowdsource, mirror, tmp_path):
    (tmp_path / BANDS["w1"].psf_file).write_text("mine")
    status, _, err = crowdsource("fetch-psf --out .")
    assert (status, (tmp_path / err.split()[-1]).read_text()) == (0, "mine")


def test_fetch_psf_keeps_no_file_with_the_wrong_hash(crowdsource, mirror, tmp_path):
    (mirror.root / BANDS["w1"].psf_file).write_text("something else")
    status, _, err = crowdsource("fetch-psf")
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert "not the official model" in err


def test_the_pinned_hashes_are_those_of_the_official_files(crowdsource, file_server, shared_data):
    file_server.root = shared_data / "unwise_psf"
    assert crowdsource(f"fetch-psf --mirror {file_server.url} --out psf")[0] == 0
    assert "SHA-256" in crowdsource("tile 1497p015 --coadds COADDS --out a.parquet --psf-dir psf")[1]
