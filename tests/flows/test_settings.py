from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from crowdsource_core.errors import InputError
from crowdsource_core.unwise.grid import tile_ids
from flows import load_survey, select_tiles

TILE_LISTS = sorted((Path(__file__).parents[2] / "tile_lists").glob("*.txt"))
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
        (SURVEY.replace("out", "output"), "output: unknown setting"),
        (SURVEY + "bands = [", "not valid TOML"),
        (SURVEY + 'bands = ["w3"]', "choose w1, w2 or both"),
        (SURVEY + 'preset = "fast"', "unknown preset"),
        (SURVEY + "fit.treshold = 4", "unknown fit setting 'treshold'"),
        (SURVEY + "fit.band_weights = [1, 2, 3]", "do not match"),
        (SURVEY + "cluster.workers = 0", "cluster.workers: Input should be greater"),
        (SURVEY + "cluster.memory_limit = 'lots'", "cluster.memory_limit"),
        (SURVEY + "cluster.workers = 2\ncluster.scheduler = 'a:1'", "only one of"),
        (SURVEY.replace("runs/a", "s3://bucket/a"), "out: must be a local path"),
    ],
)
def test_a_bad_setting_is_named_with_its_file(config, text, problem):
    with pytest.raises(InputError, match=problem) as error:
        load_survey(path := config(text))
    assert str(error.value).startswith(f"{path}: ")
    assert "\n" not in str(error.value)


@given(st.lists(st.sampled_from(tile_ids()[::100]), min_size=1), st.sampled_from([",", ", "]))
def test_ids_may_come_in_any_order_and_repeat(tiles, separator):
    assert select_tiles(separator.join(tiles)) == select_tiles(tiles) == sorted(set(tiles))


@pytest.mark.parametrize(
    ("content", "problem"),
    [(b"1497p015\n1497p016\n", "line 2: '1497p016'"), (b"# none\n", "no tiles"), (b"a" * 5_000_000, "4 MB")],
    ids=["unknown id", "empty", "huge"],
)
def test_a_bad_tile_list_is_refused(tmp_path, content, problem):
    (tmp_path / "list.txt").write_bytes(content)
    with pytest.raises(InputError, match=f"list.txt.*{problem}"):
        select_tiles(tmp_path / "list.txt")


@pytest.mark.parametrize("path", TILE_LISTS, ids=lambda path: path.stem)
def test_the_shipped_lists_are_the_cones_they_say(path):
    from crowdsource_core.unwise.grid import tiles_in_cone

    cones = [map(float, line.split()[-3:]) for line in path.read_text().splitlines() if "--cone" in line]
    assert select_tiles(path) == sorted({tile for cone in cones for tile in tiles_in_cone(*cone)})
