"""A damaged file in a run folder is named or made again. It is never believed, and never a traceback."""

import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import flows
from flows.cli import main
from flows.store.run_folder import RunFolder

TILE, FAR = "1497p015", "1512p030"
DAMAGES = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "flipped": lambda content: (
        content[: (at := len(content) * 2 // 5)] + bytes([content[at] ^ 64]) + content[at + 1 :]
    ),
    "other": lambda content: b'["rows", 1]',
}


def damage(path, how):
    """The date is kept, and a link to the file is not harmed."""
    content, status = path.read_bytes(), path.stat()
    path.unlink()
    if how != "absent":
        path.write_bytes(DAMAGES[how](content))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.fixture
def crowdsource(job, capsys):
    """Runs a command, on the tests' cluster if it needs one. Gives its status and all that it printed."""

    def crowdsource(*words):
        words = list(map(str, words))
        status = main(words + ["--config", str(job.write_config())] * (words[0] in ("run", "rerun", "merge")))
        return status, "".join(capsys.readouterr())

    return crowdsource


def remedy(said):
    return shlex.split(re.findall(r"`crowdsource (.*?)`", said)[-1])


@pytest.fixture
def done(job):
    job.out, job.settings["out"] = job.folder / "it's a run", "it's a run"
    job.run()
    return job


@pytest.mark.parametrize("how", ["empty", "flipped"])
def test_a_damaged_table_is_not_done_and_the_printed_remedy_mends_it(done, crowdsource, how):
    sound = done.catalog()
    damage(table := RunFolder(done.out).table(TILE), how)
    status = flows.read_status(done.out)
    assert (list(status.failed), len(status.done), status.catalog_is_current) == ([TILE], 3, False)
    exit_status, said = crowdsource("merge", done.out)
    assert (exit_status, said.count("\n"), done.catalog()) == (2, 1, sound)
    assert f"{table}: damaged" in said
    assert crowdsource(*remedy(said))[0] == 0
    assert done.catalog() == sound


def test_damage_that_left_no_trace_is_found_by_a_read_and_mended_by_a_plain_rerun(done, crowdsource):
    folder, sound = RunFolder(done.out), done.catalog()
    damage(folder.table(TILE), "flipped")
    folder.integrity.record_parquet(folder.table(TILE))
    assert crowdsource("merge", done.out)[0] == 2
    assert list(flows.read_status(done.out).failed) == [TILE]
    assert done.rerun().done == done.tiles and done.catalog() == sound


@pytest.mark.parametrize(
    ("pattern", "how"),
    [
        ("objects/**/Npix=*", "flipped"),
        ("objects/**/Npix=*", "absent"),
        ("**/part.*", "cut"),
        ("**/_metadata", "empty"),
    ],
)
def test_a_damaged_catalog_is_named_and_rebuilt_and_never_linked(done, crowdsource, pattern, how):
    sound, file = done.catalog(), min((done.out / "catalog").glob(pattern))
    damage(file, how)
    exit_status, said = crowdsource("status", done.out)
    assert exit_status == 1 and f"{file} is " in said
    assert done.rerun().catalog_is_current and done.catalog() == sound


def test_only_what_we_made_is_deleted(done, crowdsource):
    shutil.copytree(done.out / "catalog", done.out / "catalog.previous")
    shutil.copy(RunFolder(done.out).table(TILE), done.out / f"tiles/149/{TILE}.old.parquet")
    mine = [
        done.out / name for name in ("catalog/notes.txt", "catalog/gaia/a.parquet", "catalog/objects/README")
    ]
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    assert crowdsource("merge", done.out)[0] == 0
    assert [path.read_text() for path in mine] == ["mine"] * 3
    assert (done.out / "catalog.previous/tiles.json").exists() and flows.open_run(
        done.out
    ).tiles == done.tiles

    for name, command in (
        ("staging/a.txt", "merge"),
        ("report.html", "report"),
        ("maps/coverage.fits", "maps"),
    ):
        (path := done.out / name).parent.mkdir(exist_ok=True)
        path.write_text("mine")
        assert (crowdsource(command, done.out)[0], path.read_text()) == (2, "mine")


def test_each_printed_remedy_works_as_typed(done, crowdsource):
    for call in (
        lambda: flows.open_run(done.out).images(TILE),
        lambda: flows.detection_chance(done.out, 150.5, 2.27, 15),
    ):
        with pytest.raises(ValueError, match="`crowdsource") as error:
            call()
        assert crowdsource(*remedy(str(error.value)))[0] == 0
        call()
    for loss in (RunFolder(done.out).table(FAR).unlink, lambda: shutil.rmtree(done.out / "catalog")):
        loss()
        said = crowdsource("status", done.out)[1]
        assert crowdsource(*remedy(said.partition("resumes")[0]))[0] == 0
        assert flows.read_status(done.out).catalog_is_current


def test_no_damage_to_any_file_gives_a_traceback_or_another_result(job, crowdsource, tmp_path):
    job.run(tiles=[TILE], keep_images=True, artificial_stars=True)
    flows.write_maps(job.out)
    (job.out / "failures").mkdir()
    (job.out / f"failures/{FAR}.json").write_text(
        '{"cause": "a", "reason": "b", "attempts": 1, "traceback": ""}'
    )
    kinds = {
        re.sub(r"\d+|w[12]|sky|psf\w*", "", str(path)): path for path in job.out.rglob("*") if path.is_file()
    }
    results = {
        "chance": lambda: flows.detection_chance(job.out, 150.49, 2.26, 17),
        "model": lambda: flows.open_run(job.out).images(TILE)["model"],
        "flux": lambda: flows.open_run(job.out).tile(TILE)["flux_w1"].value,
    }
    expected = {name: result() for name, result in results.items()}
    for path in (path for path in kinds.values() if path.stat().st_size and path.suffix != ".fits"):
        content, status = path.read_bytes(), path.stat()
        for how in DAMAGES:
            damage(path, how)
            assert crowdsource("status", job.out)[0] in (1, 2)
            for name, result in results.items():
                try:
                    np.testing.assert_array_equal(result(), expected[name], f"{path} {how}")
                except ValueError as error:
                    assert type(error).__name__ == "InputError" and "\n" not in str(error), (path, how)
            path.write_bytes(content)
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize(
    "name", ["previews/*/*", "footprints/*/*", "maps/depth_w1.fits", "maps/.inputs.json", "tiles/*/*"]
)
def test_the_products_of_a_damaged_run(undisturbed, crowdsource, tmp_path, name):
    run = Path(shutil.copytree(undisturbed.out, tmp_path / "copy"))
    flows.write_maps(run)
    damage(file := min(run.glob(name)), "cut")
    for words in (["report"], ["maps"], ["export", "--out", tmp_path / "legacy"]):
        status, said = crowdsource(words[0], run, *words[1:])
        assert status == 0 or (status, said.count("\n"), str(file) in said) == (2, 1, True)


@pytest.mark.parametrize(
    "change", [('"bands"', '"bonds"'), (f'"{TILE}"', "7"), ('"threshold": 5.0', '"threshold": []')]
)
def test_a_damaged_plan_is_one_line(undisturbed, crowdsource, tmp_path, change):
    run = Path(shutil.copytree(undisturbed.out, tmp_path / "copy"))
    (run / "run.json").write_text((run / "run.json").read_text().replace(*change))
    status, said = crowdsource("rerun", run)
    assert (status, said.count("\n"), "run.json: damaged" in said) == (2, 1, True)


def test_a_tile_with_no_usable_pixel_is_not_done(job):
    for path in job.image(TILE).parent.glob("*img-m.fits"):
        path.write_bytes(path.read_bytes()[:2880].ljust(path.stat().st_size, b"\0"))
    assert job.run(tiles=[TILE]).failed[TILE].cause == "no usable pixel"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tiles", "tiles/149", "images"])
def test_a_folder_on_a_disk_that_is_not_there_is_named(job, crowdsource, name):
    job.run(keep_images=True)
    shutil.rmtree(job.out / name)
    (job.out / name).symlink_to(job.folder / "unmounted")
    for words in (["status"], ["rerun"], ["export", "--out", job.folder / "export"]):
        status, said = crowdsource(*words, job.out)
        assert status == 2 and f"{name}: a link to nothing" in said
