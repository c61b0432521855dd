"""The examples in the README and the docs, run in a folder that has the files they name."""

import re
import shlex
import shutil
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import flows
from crowdsource_core import fit, imaging, unwise
from crowdsource_core.validation import simulate_epochs
from flows.cli import _parser, main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TILE = "1497p015"


@pytest.fixture
def desk(job, undisturbed, sky, monkeypatch):
    monkeypatch.chdir(job.folder)
    shutil.copytree("coadds", "e000")
    for file in Path("e000").rglob("*img-m.fits"):
        with fits.open(file, "update") as hdus:
            hdus[0].header.update(MJDMIN=56000.0, MJDMAX=56002.0)
    Path("e000").rename("coadds/e000")
    Path("tiles.txt").write_text(TILE)
    Path("stars.csv").write_text("name,ra,dec\nmine,150.49,2.26\n")
    shutil.copy(sky / "truth.parquet", "deeper.parquet")
    shutil.copytree(sky / "coadds", shutil.copytree(undisturbed.out, "demo") + "/coadds")
    for name, band in zip("gr", ("w1", "w2"), strict=True):
        for ending, kind in ((".fits", "img-m.fits"), ("-weight.fits", "invvar-m.fits.gz")):
            shutil.copy(f"coadds/149/{TILE}/unwise-{TILE}-{band}-{kind}", name + ending)
    shutil.make_archive("cutout", "gztar", f"coadds/149/{TILE}")
    fits.writeto("psf.fits", np.array(unwise.coadd_psf("w1", unwise.tile_frame(TILE), 0, 0, 20)))
    return job


def run_command(line, job):
    line, _, output = line.partition(" > ")
    if output:
        with Path(output).open("w") as file, redirect_stdout(file):
            return run_command(line, job)
    words = shlex.split(line.replace("--tiles all", "--tiles tiles.txt"), comments=True)
    words = [
        str(each)
        for word in words[1:]
        for each in (sorted(Path().glob(word)) if "*." in word or "*-" in word else [word])
    ]
    if words[0] == "schedule":  # it never ends; test_schedule.py runs it
        _parser().parse_args(words)
    else:
        on_cluster = ["--scheduler", job.cluster["scheduler"]] * (
            words[0] in ("run", "rerun") or (words[0] == "force" and "--tile" not in words)
        )
        assert main(words + on_cluster) == 0, line


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.name
)
def test_the_examples_run(page, desk, undisturbed):
    examples = re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    assert examples
    if page.name == "catalog.md":
        shutil.copytree(undisturbed.out, "run")
    if page.name == "first-catalog.md":
        simulate_epochs("visits", [TILE], size=128, centre=(150.5, 2.27), every=8)
        Path("visits/coadds").rename("epochs")
    for language, text in examples:
        if language == "python":
            exec(
                text.replace('"workers": 2', f'"scheduler": "{desk.cluster["scheduler"]}"'),
                {"__name__": "__main__"},
            )
        elif language == "toml":
            # A page's commands use its first example.
            file = Path("example.toml" if Path("survey.toml").exists() else "survey.toml")
            file.write_text(text)
            flows.load_survey(file, coadds="coadds", tiles=TILE, out="run")
        else:
            for line in filter(None, text.splitlines()):
                run_command(line, desk)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_every_public_name_setting_and_option_is_documented():
    def undocumented(names, *pages):
        text = "".join((ROOT / "docs" / page).read_text() for page in pages)
        return [name for name in names if not re.search(rf"(?<![\w-]){name}(?![\w-])", text)]

    assert not undocumented(
        [name for package in (flows, fit, imaging, unwise) for name in package.__all__], "python.md"
    )
    settings = [
        *flows.Survey.model_fields,
        *flows.Cluster.model_fields,
        *fit.FitSettings.__dataclass_fields__,
    ]
    assert not undocumented(settings, "settings.md")
    commands = _parser()._subparsers._group_actions[0].choices
    options = {
        option for command in commands.values() for option in re.findall(r"--[\w-]+", command.format_usage())
    }
    assert not undocumented(
        [*commands, *options], "cli.md", "images.md", "forced.md", "validation.md", "catalog.md"
    )
