from pathlib import Path

import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.unwise.grid.tiles import tile_ids
from flows import load_survey, select_tiles

TILE_LISTS = sorted((Path(__file__).parents[3] / "tile_lists").glob("*.txt"))
SURVEY = 'coadds = "coadds"  # für alle\ntiles = "mine.txt"\nout = "runs/a"\n'
SAVED_AS = [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-32", "\n"), ("cp1252", "\r")]


@pytest.fixture
def config(tmp_path):
    def write(text):
        (tmp_path / "survey.toml").write_text(text)
        return tmp_path / "survey.toml"

    return write


@pytest.mark.parametrize(("encoding", "newline"), SAVED_AS)
def test_files_mean_the_same_however_they_are_saved(tmp_path, encoding, newline):
    (tmp_path / "survey.toml").write_text(SURVEY, encoding, newline=newline)
    tiles = '# für COSMOS\n 1512p015 \n\n"1497P015",  # again below\n1497p015'
    (tmp_path / "mine.txt").write_text(tiles, encoding, newline=newline)
    survey = load_survey(tmp_path / "survey.toml")
    assert (survey.coadds, survey.out) == (str(tmp_path / "coadds"), tmp_path / "runs/a")
    assert select_tiles(survey.tiles) == ["1497p015", "1512p015"]


def test_options_override_the_file_and_start_at_the_working_directory(config, tmp_path, monkeypatch):
    path = config(SURVEY + "[fit]\nthreshold = 6\nsky_cell = 20\n[cluster]\nscheduler = 'a:1'\nretries = 1")
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    survey = load_survey(path, out="b", tiles="c.txt", fit={"threshold": 7}, cluster={"workers": 3})
    assert (survey.out, survey.tiles) == (tmp_path / "here/b", str(tmp_path / "here/c.txt"))
    assert (survey.fit_settings().threshold, survey.fit_settings().sky_cell) == (7, 20)
    assert (survey.cluster.workers, survey.cluster.scheduler, survey.cluster.retries) == (3, None, 1)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('coadds = "a"\ntiles = "all"', "out: required"),
        (SURVEY.replace("out", "output"), "line 3: output: unknown setting; did you mean out"),
        (SURVEY + "bands = [", "not valid TOML"),
        (SURVEY + 'bands = ["w5"]', "choose one or more of w1, w2"),
        (SURVEY + 'preset = "fast"', "unknown preset"),
        (SURVEY + "fit.treshold = 4", "line 4: unknown fit setting 'treshold'; did you mean threshold"),
        (SURVEY + "[fit]\nsky_cell = 8\nthreshold = 0", "line 6: threshold must be"),
        (SURVEY + "treshold = 4", "line 4: treshold: unknown setting; did you mean fit.threshold"),
        (SURVEY + "[cluster]\nworker = 4", "line 5: cluster.worker: unknown setting; did you mean workers"),
        (SURVEY + "[clustre]\nworkers = 4", "line 4: clustre: unknown setting; did you mean cluster"),
        (SURVEY + 'out = "runs/b"', "not valid TOML.*line 4"),
        (SURVEY + 'OUT = "runs/b"', "out is set twice"),
        ("Epoch 4 \n" + SURVEY, "not valid TOML.*line 1"),
        ("Preset: paper\n" + SURVEY, "not valid TOML.*line 1"),
        ("preset paper\n" + SURVEY, "not valid TOML.*line 1"),
        (SURVEY + "fit.band_weights = [1, 2, 3]", "do not match"),
        (SURVEY + "cluster.workers = 0", "cluster.workers: Input should be greater"),
        (SURVEY + "cluster.memory_limit = 'lots'", "cluster.memory_limit"),
        (SURVEY + "cluster.memory_limit = '560MB'", "0.56 GB of memory, but a tile needs 1.25 GB"),
        (
            SURVEY + "cluster.slurm = {interface = 'lo', cores = 8, memory = '8GB', max_jobs = 1}",
            "each core gets 1 GB",
        ),
        (SURVEY + "cluster.workers = 2\ncluster.scheduler = 'a:1'", "only one of"),
        (SURVEY.replace("runs/a", "s3://bucket/a"), "out: must be a local path"),
    ],
)
def test_a_bad_setting_is_named_with_its_file(config, text, problem):
    with pytest.raises(InputError, match=problem) as error:
        load_survey(path := config(text))
    assert str(error.value).startswith(f"{path}: ")
    assert "\n" not in str(error.value)


def test_settings_may_be_typed_as_in_an_ini_file(config):
    typed = """Settings for the December run
; a comment
COADDS = "coadds";
Tiles = "a;b.txt"  ; which
out = "runs/a"
out = "runs/a"
BANDS = ["W1"]
[FIT]
Threshold = 6
adaptive = FALSE
"""
    clean = 'coadds = "coadds"\ntiles = "a;b.txt"\nout = "runs/a"\nbands = ["w1"]\n'
    clean += "fit = {threshold = 6, adaptive = false}"
    assert load_survey(config(typed)) == load_survey(config(clean))


@pytest.mark.parametrize(
    "text",
    [
        "My tiles, December 2026\n\ncoadd_id\n1497p015\n1512P015\n1497p015\n",
        "COSMOS 1497p015 1512p015\n1512p015,strip01,1234567",
        "n;field;Tile;next to;ra\n1;COSMOS west;1497p015;1482p015;149,7\n2;;1512p015;1527p015;151,2\n",
        "1497p015;1512p015;",
        "cosmos\t1497p015\t149.748\ncosmos\t1512p015\t1512e000\n",
        "tile,ra\n1497p015,149.7\n,\ntile,ra\n1512p015,151.2\n",
    ],
)
def test_a_tile_list_may_have_titles_headers_and_other_columns(tmp_path, text):
    (tmp_path / "list.txt").write_text(text, "utf-16-le")
    assert select_tiles(tmp_path / "list.txt") == ["1497p015", "1512p015"]


def test_an_id_in_a_title_is_left_out_with_a_warning_and_a_slip_beside_ids_is_refused(tmp_path):
    (tmp_path / "list.txt").write_text("Tiles east of 1482p015\n1497p015\n")
    with pytest.warns(InputWarning, match="line 1: taken for a title, so 1482p015 is left out"):
        assert select_tiles(tmp_path / "list.txt") == ["1497p015"]
    (tmp_path / "list.txt").write_text("1497p015,1497p030,1497015")
    with pytest.raises(InputError, match="'1497015'"):
        select_tiles(tmp_path / "list.txt")


def test_a_list_may_have_any_name(config, tmp_path):
    (tmp_path / "strip01").write_text("1497p015")
    assert select_tiles(load_survey(config(SURVEY.replace("mine.txt", "strip01"))).tiles) == ["1497p015"]


@pytest.mark.parametrize("name", ["list.fits", "list.fits.gz", "list.ecsv"])
def test_a_tile_list_may_be_a_table(tmp_path, name):
    Table({"RA": [151.2, 149.7, 0], "COADD_ID": ["1512p015", "1497P015", "1512p015"]}).write(tmp_path / name)
    assert select_tiles(tmp_path / name) == ["1497p015", "1512p015"]


@pytest.mark.parametrize(
    "slip",
    [
        "1497p016",
        "1497q015",
        "l497p015",
        "1497p15",
        "1497015",
        "1497p0l5",
        "1497-015",
        "1497 p015",
        "1497p015.",
    ],
)
@pytest.mark.parametrize("line", [1, 2])
def test_a_misspelt_id_is_never_taken_for_a_title(tmp_path, slip, line):
    (tmp_path / "list.txt").write_text("\n".join([slip, "1512p015"] if line == 1 else ["1512p015", slip]))
    with pytest.raises(InputError, match=f"line {line}: '{slip}' .*did you mean 1497p015"):
        select_tiles(tmp_path / "list.txt")


@given(st.lists(st.sampled_from(tile_ids()[::100]), min_size=1), st.sampled_from([",", ", "]))
def test_ids_may_come_in_any_order_and_repeat(tiles, separator):
    assert select_tiles(separator.join(tiles)) == select_tiles(tiles) == sorted(set(tiles))


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (b"1497p015\n1497p016\n", "line 2: '1497p016'.*did you mean 1497p015"),
        (b"# none\n", "no tiles"),
        (b"a" * 5_000_000, "4 MB"),
    ],
    ids=["unknown id", "empty", "huge"],
)
def test_a_bad_tile_list_is_refused(tmp_path, content, problem):
    (tmp_path / "list.txt").write_bytes(content)
    with pytest.raises(InputError, match=f"list.txt.*{problem}"):
        select_tiles(tmp_path / "list.txt")


@pytest.mark.parametrize("path", TILE_LISTS, ids=lambda path: path.stem)
def test_the_shipped_lists_are_the_cones_they_say(path):
    from crowdsource_core.unwise.grid.tiles import tiles_in_cone

    cones = [map(float, line.split()[-3:]) for line in path.read_text().splitlines() if "--cone" in line]
    assert select_tiles(path) == sorted({tile for cone in cones for tile in tiles_in_cone(*cone)})
