"""`crowdsource tile` on an image of several subregions."""

import subprocess
import sys

import numpy as np
import pytest

from crowdsource_core.catalog.provenance import provenance_of
from crowdsource_core.unwise import fit_tile, read_catalog, read_coadds, tile
from crowdsource_core.unwise.coadds.reading import write_coadds
from crowdsource_core.validation import simulate_coadds
from flows.cli import main

TILE = "1497p015"


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    write_coadds(folder := tmp_path_factory.mktemp("coadds"), simulate_coadds(TILE, size=770)[0])
    return folder


def run(base, out):
    return main(["tile", TILE, "--coadds", str(base), "--out", str(out), "--threads", "2"])


@pytest.mark.parametrize("name", ["rows.parquet", "rows.fits"])
def test_the_file_holds_the_catalog_of_fit_tile(base, tmp_path, name):
    assert run(base, tmp_path / name) == 0
    saved, whole = read_catalog(tmp_path / name), fit_tile(read_coadds(base, TILE)).table
    assert saved.column_names == whole.column_names
    for name in whole.column_names:
        np.testing.assert_array_equal(saved[name], whole[name])
    assert saved["unwise_objid"].to_pylist() == [f"{TILE}w1w2o{row:07d}" for row in range(len(whole))]
    assert provenance_of(saved.schema).keys() == {"software_version", "psf", "fit"}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_pool_of_processes_writes_the_same_file(base, tmp_path):
    script = "import sys; from flows.cli import main; print(main())"
    for threads in ("1", "3"):
        words = "tile", TILE, "--coadds", base, "--out", tmp_path / f"{threads}.parquet", "--threads", threads
        output = subprocess.check_output([sys.executable, "-c", script, *words], text=True)
        assert output.splitlines()[-1] == "0"
    assert (tmp_path / "1.parquet").read_bytes() == (tmp_path / "3.parquet").read_bytes()


def test_a_fault_in_a_later_subregion_leaves_the_earlier_file(base, tmp_path, monkeypatch):
    fit = tile.fit_subregion

    def failing(cutout):
        if cutout.subregion.origin[1]:
            raise MemoryError
        return fit(cutout)

    out = tmp_path / "rows.parquet"
    assert run(base, out) == 0
    earlier = out.read_bytes()
    monkeypatch.setattr(tile, "fit_subregion", failing)
    assert run(base, out) == 1
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(out, earlier)]
