"""The whole analysis, through the command, on a small simulated field."""

import json

import numpy as np
import pytest
from astropy.table import Table

from crowdsource_core.validation import read_reference, simulate_tiles, validate
from flows.cli import main

pytestmark = pytest.mark.slow

TILE = "1497p015"
ANALYSES = [
    "completeness",
    "completeness_by_colour",
    "flux_difference",
    "colour_difference",
    "count_difference",
]


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field")
    simulate_tiles(folder, [TILE], size=240)
    return folder


def run(field, out, *options):
    return main(["validate", TILE, "--coadds", str(field / "coadds"), "--out", str(out), *map(str, options)])


def test_against_a_table_that_covers_half_the_field(field, tmp_path, capsys):
    truth = read_reference(field / "truth.parquet")
    truth[truth["dec"] > np.median(truth["dec"])].write(tmp_path / "north.csv")

    assert run(field, tmp_path / "out", "--reference", tmp_path / "north.csv") == 0

    files = {f"{name}.{ending}" for name in [*ANALYSES, "reliability"] for ending in ("csv", "png")}
    assert {path.name for path in (tmp_path / "out").iterdir()} == {*files, "summary.json"}
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["depth"]["w1"]["joint"] == pytest.approx(18.6, abs=0.35)
    assert summary["depth"]["w2"]["joint"] > summary["depth"]["w2"]["single"] + 0.6
    assert summary["reliability"]["w1"]["joint"] > 0.88  # a half, if the footprint were ignored
    assert f"{summary['sources']['joint']:,}" in capsys.readouterr().out


def test_with_artificial_stars_reliability_is_left_out(field, tmp_path, capsys):
    (tmp_path / "reliability.csv").write_text("from an earlier run")
    (tmp_path / "summary.json").write_text('{"sources": {}, "depth": {}, "reliability": {"w1": {}}}')

    assert run(field, tmp_path, "--rounds", 2, "--band-weights", "2,1") == 0

    assert "Reliability is unavailable" in capsys.readouterr().out
    assert not (tmp_path / "reliability.csv").exists()
    table = Table.read(tmp_path / "completeness.csv")
    w1 = table[table["band"] == "w1"]
    assert w1["n"].sum() == pytest.approx(2 * (240 / 24) ** 2, rel=0.15)  # the grid is shifted at random
    bright, faint = w1[w1["magnitude"] < 17], w1[w1["magnitude"] > 19.5]
    assert np.average(bright["joint"], weights=bright["n"]) > 0.9
    assert np.average(faint["joint"], weights=faint["n"]) < 0.2


@pytest.mark.parametrize("name", ["summary.json", "completeness.csv"])
def test_a_file_of_the_users_is_not_replaced(field, tmp_path, capsys, name):
    (tmp_path / name).write_text("mine")
    assert run(field, tmp_path) == 2
    assert f"{name}: is not from a validation" in capsys.readouterr().err
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "mine")]


def test_overlapping_tiles_count_each_source_once(tmp_path):
    tiles = ["1497p015", "1512p015"]
    simulate_tiles(tmp_path, tiles, size=90, centre=(150.5, 1.5))
    truth = read_reference(tmp_path / "truth.parquet")
    summary = validate(tmp_path / "coadds", tiles, truth).summary
    assert summary["reference_sources"] == pytest.approx(len(truth), rel=0.02)


def test_a_field_too_small_for_statistics_gives_no_numbers(tmp_path):
    simulate_tiles(tmp_path, [TILE], size=8)
    assert run(tmp_path, tmp_path / "out") == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["depth"]["w1"]["joint"] is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--reference", "elsewhere.csv"], "no source in the primary region of tile 1497p015"),
        (["--reference", "absent.csv"], "absent.csv"),
        (["--unit", "ab"], "--unit has no effect without --reference"),
        (["--bands", "w1"], "must be w1,w2"),
        (["--match-radius", "-1"], "match_radius"),
        (["--out", "elsewhere.csv"], "not a folder"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(field, tmp_path, monkeypatch, capsys, options, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "elsewhere.csv").write_text("ra,dec,flux_w1,flux_w2\n10,10,1,1\n")
    assert run(field, "out", *options) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "out").exists()
