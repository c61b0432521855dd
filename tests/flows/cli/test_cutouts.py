"""`crowdsource tile` on what the cutout service sends."""

import tarfile

import numpy as np
import pytest
from scipy.spatial import KDTree

import flows
from crowdsource_core.unwise import fit_tile_epochs
from crowdsource_core.unwise.grid.frame import PIXEL_RADIANS, unit_vectors
from crowdsource_core.validation import simulate_epochs, simulate_tiles
from flows.cli import main

TILES = ["1497p015", "1512p015"]


def packed(path, files):
    with tarfile.open(path, "w:gz") as archive:
        for file in files:
            archive.add(file, file.name)
    return path


@pytest.fixture(scope="module")
def coadds(tmp_path_factory):
    simulate_tiles(folder := tmp_path_factory.mktemp("overlap"), TILES, size=96, centre=(150.5, 1.5))
    return folder / "coadds"


@pytest.fixture
def tile(tmp_path, capsys):
    def tile(base, *words):
        out = tmp_path / "out.fits"
        status = main(["tile", "--coadds", str(base), "--out", str(out), "--threads", "1", *map(str, words)])
        return None if status else flows.read_table(out), capsys.readouterr().err.splitlines()

    return tile


def places(table):
    return unit_vectors(table["ra"].value, table["dec"].value) / PIXEL_RADIANS


def test_an_archive_of_two_tiles_gives_each_source_once(coadds, tile, tmp_path):
    archive = packed(tmp_path / "a.tar.gz", coadds.rglob("*-m.fits*"))
    both, said = tile(archive, "--picture", tmp_path / "p.png")
    assert said == ["crowdsource: note: cutouts have no msk or n-u files, so no artifact is flagged"]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert set(both["coadd_id"]) == set(TILES)
    assert both["primary"].all()
    first, second = KDTree(places(both)).query_pairs(1.0, output_type="ndarray").T
    assert (both["coadd_id"][first] == both["coadd_id"][second]).all()
    alone = [tile(archive, name)[0] for name in TILES]
    assert len(both) < 0.85 * sum(map(len, alone))
    for table in alone:
        inner = (table["snr_joint"] > 20) & (abs(table["x"] - 47.5) < 44) & (abs(table["y"] - 47.5) < 44)
        assert KDTree(places(both)).query(places(table[inner]))[0].max() < 1


def test_a_whole_folder_needs_no_tile_and_no_note(coadds, tile):
    table, said = tile(coadds)
    assert (set(table["coadd_id"]), said) == (set(TILES), [])


def test_an_archive_is_fitted_in_the_band_that_it_holds(coadds, tile, tmp_path):
    table, _ = tile(packed(tmp_path / "a.tgz", coadds.rglob(f"*{TILES[0]}-w2-*")))
    assert [name for name in table.colnames if name.startswith("dflux_w")] == ["dflux_w2"]


@pytest.mark.parametrize(
    ("pattern", "words", "cause"),
    [
        ("*msk*", [], "a.tgz: holds no coadd"),
        ("*img*", [], "a.tgz/unwise-1497p015-w1-invvar-m.fits.gz: no such file"),
        ("*.fits*", ["0000p000"], "a.tgz/unwise-0000p000-w1-img-m.fits: no such file"),
    ],
)
def test_what_an_archive_lacks_is_named(coadds, tile, tmp_path, pattern, words, cause):
    table, (line,) = tile(packed(tmp_path / "a.tgz", coadds.rglob(pattern)), *words)
    assert table is None
    assert cause in line


def test_epochs_give_the_catalog_of_the_library_and_are_recorded(tile, tmp_path):
    simulate_epochs(tmp_path, TILES[:1], size=64, every=3)
    table, said = tile(tmp_path / "coadds", TILES[0], "--epochs", "0,2-4", "--picture", tmp_path / "p.png")
    wanted = fit_tile_epochs(tmp_path / "coadds", TILES[0], epochs=[0, 2, 3, 4])
    assert (table.meta["epochs"], said) == ([0, 2, 3, 4], [])
    np.testing.assert_array_equal(table["pmra"].value, wanted["pmra"])
    assert table["lightcurve_flux_w2"].shape == (len(wanted), 4)
    assert (tmp_path / "p.png").exists()
    assert tile(tmp_path / "coadds", "--epochs", "all")[0].meta["epochs"] == list(range(8))


@pytest.mark.parametrize("named", [[], TILES[:1]])
def test_epochs_need_their_folders(coadds, tile, named):
    table, (line,) = tile(coadds, *named, "--epochs", "all")
    assert table is None
    assert "expected folders such as e000" in line


def test_a_url_needs_a_tile(tile, file_server):
    assert "name a tile" in tile(file_server.url)[1][0]


def test_a_real_cutout_is_as_deep_by_either_command(shared_data, tile, tmp_path):
    table, said = tile(archive := shared_data / "unwise_cutouts/agc14.tar.gz")
    assert (len(said), len(table)) == (1, pytest.approx(172, abs=12))
    with tarfile.open(archive) as opened:
        opened.extractall(tmp_path, filter="data")
    images = map(str, sorted(tmp_path.glob("*0016p227*img*")))
    assert main(["fit", *images, "--out", str(tmp_path / "fit.fits"), "--threads", "1"]) == 0
    fitted = flows.read_table(tmp_path / "fit.fits")
    apart, rows = KDTree(places(fitted)).query(places(table))
    assert np.mean(apart < 1) > 0.93
    assert np.median(fitted["flux_w1"][rows] / table["flux_w1"]) == pytest.approx(1, abs=0.02)
