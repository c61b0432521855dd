"""An output replaces only one of its own kind, and a full disk is named."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from matplotlib.figure import Figure

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.unwise import read_catalog, write_catalog
from flows.cli import main

TILE = "1497p015"


@pytest.fixture
def crowdsource(sky, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(next((sky / "coadds").glob(f"*/{TILE}/*w1-img*")), "image.fits")
    Path("coadds").symlink_to(sky / "coadds")
    Path("stars.csv").write_text("ra,dec\n150.49,2.26\n")

    def crowdsource(line):
        return main(line.split()), capsys.readouterr().err

    return crowdsource


@pytest.mark.parametrize("command", [f"tile {TILE} --coadds coadds", "fit image.fits --bands w1"])
def test_each_output_replaces_its_own_kind_and_no_other(crowdsource, command):
    ours = {"--out": "a.fits", "--residuals": "r.fits", "--picture": "p.png"}

    def run(**changes):
        options = ours | {f"--{name}": value for name, value in changes.items()}
        return crowdsource(f"{command} --threads 1 {' '.join(map(' '.join, options.items()))}")

    Path("a.fits").touch()
    assert run()[0] == run()[0] == 0
    fits.writeto("g.fits", np.ones((3, 3)))
    for name in ("mine.fits", "mine.parquet"):
        Table({"ra": [1.0], "dec": [2.0]}).write(name)
    Figure().savefig("mine.png")
    Path("notes.fits").write_text("notes")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    for changes in (
        *({"out": name} for name in ("g.fits", "mine.fits", "mine.parquet", "notes.fits")),
        {"out": "r.fits", "residuals": "new.fits"},
        {"residuals": "a.fits", "out": "new.fits"},
        {"residuals": "g.fits"},
        {"picture": "mine.png"},
    ):
        status, said = run(**changes)
        assert (status, said.count("\n")) == (2, 1) and f"{next(iter(changes.values()))}: is not a" in said
    assert before == {path: path.read_bytes() for path in Path().glob("*.*")}


@pytest.mark.parametrize("ending", ["pdf", "svg"])
def test_a_picture_in_any_format_is_known_again(crowdsource, ending):
    line = f"tile {TILE} --coadds coadds --threads 1 --out a.parquet --picture p.{ending}"
    assert crowdsource(line)[0] == crowdsource(line)[0] == 0


def test_python_replaces_no_image_either(crowdsource, sky):
    with pytest.raises(InputError, match=r"image.fits: is not a catalog"):
        write_catalog(read_catalog(sky / "truth.parquet"), "image.fits")
    with pytest.raises(InputError, match=r"image.fits: is not a catalog"):
        flows.force_positions("stars.csv", "coadds", "image.fits")


def test_a_runs_own_files_are_no_outputs(crowdsource, undisturbed):
    shutil.copytree(undisturbed.out, "run")
    for path in (f"run/tiles/149/{TILE}.parquet", min(Path("run/catalog/objects").rglob("Npix=*"))):
        assert crowdsource(f"tile {TILE} --coadds coadds --out {path}")[0] == 2


def test_an_export_replaces_only_the_same_edition_unless_asked(crowdsource, undisturbed):
    def files():
        return {path: path.read_bytes() for path in Path("legacy").rglob("*.fits")}

    shutil.copytree(undisturbed.out, "run")
    shutil.copytree("run", "epoch")
    Path("epoch/run.json").write_text(Path("run/run.json").read_text().replace('/coadds"', '/coadds/e004"'))
    assert crowdsource("export run --out legacy --tiles 1512p030")[0] == 0
    first = files()
    for other in ("run --release 02", "epoch"):
        status, said = crowdsource(f"export {other} --out legacy")
        assert (status, files()) == (2, first) and "1512p030.12.cat.fits" in said and "--overwrite" in said
    assert crowdsource("export run --out legacy --per-band")[0] == 0
    assert crowdsource("export epoch --out legacy --overwrite")[0] == 0
    assert fits.getdata("legacy/1512p030.12.cat.fits")["unwise_detid"][0].endswith("e004")


@pytest.fixture
def full_disk(small_disk):
    """It has room for one page."""
    disk, resize = small_disk
    resize(4096)
    return disk


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (f"tile {TILE} --coadds coadds --out disk/a.parquet", "a.parquet"),
        (f"tile {TILE} --coadds coadds --out disk/a.fits", "a.fits"),
        (f"tile {TILE} --coadds coadds --out a.fits --residuals disk/r.fits", "r.fits"),
        ("fit image.fits --bands w1 --out a.fits --picture disk/p.png", "p.png"),
        ("fit image.fits --bands w1 --out a.fits --picture disk/p.pdf", "p.pdf"),
        (f"force stars.csv --tile {TILE} --coadds coadds --out disk/a.fits", "a.fits"),
        (f"validate {TILE} --coadds coadds --out disk", ".csv"),
        ("export RUN --out disk", ".cat.fits"),
        ("show RUN 150.49 2.26 --out disk/p.png", "p.png"),
        ("demo disk/demo", ".fits.gz"),
    ],
)
def test_a_full_disk_is_status_1_and_names_the_file(crowdsource, undisturbed, full_disk, line, name):
    status, said = crowdsource(line.replace("RUN", str(undisturbed.out)))
    assert status == 1 and "disk/" in said.splitlines()[-1] and f"{name}: No space left" in said
    assert not [path for path in full_disk.rglob("*") if path.is_file()]


@pytest.mark.parametrize(("command", "name"), [("report", "report.html"), ("maps", "coverage.fits")])
def test_a_full_disk_under_a_run(crowdsource, undisturbed, small_disk, command, name):
    disk, resize = small_disk
    shutil.copytree(undisturbed.out, disk / "run", ignore=shutil.ignore_patterns("maps", "report.html"))
    resize(shutil.disk_usage(disk).used)
    status, said = crowdsource(f"{command} disk/run")
    assert status == 1 and f"{name}: No space left" in said


def test_a_full_standard_output_is_named(environment):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(["crowdsource", "tiles"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (
        1,
        "crowdsource: the standard output: No space left on device\n",
    )


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("ending", ["fits", "parquet"])
def test_a_catalog_with_a_users_column_is_kept(crowdsource, ending):
    tile = f"tile {TILE} --coadds coadds --threads 1 --out"
    assert crowdsource(f"{tile} a.{ending}")[0] == 0
    mine = Table.read(f"a.{ending}")
    mine["redshift"] = 1.0
    mine.write(f"mine.{ending}")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    for line in (
        f"{tile} mine.{ending}",
        f"force stars.csv --tile {TILE} --coadds coadds --out mine.{ending}",
    ):
        status, said = crowdsource(line)
        assert status == 2 and f".{ending}: is not a catalog" in said
    assert before == {path: path.read_bytes() for path in Path().glob("*.*")}
