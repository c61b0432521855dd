"""The examples in the README, the docs and the docstrings, run in a folder that has the files they name."""

import doctest
import inspect
import re
import shlex
import shutil
from contextlib import redirect_stdout
from pathlib import Path

import lsdb
import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from matplotlib.image import imread

import flows
from crowdsource_core import classic, fit, imaging, unwise, validation
from crowdsource_core.validation import simulate_epochs
from flows.cli import _parser, main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TILE = "1497p015"
PUBLIC = {
    name: getattr(each, name)
    for each in (flows, classic, fit, imaging, unwise, validation)
    for name in each.__all__
}
CATALOGS = "tile", "forced", "any", "stars", "motions", TILE
approx = pytest.approx
# What the variables of each page's Python examples must hold once they have all run.
RESULTS = {
    "README.md": lambda tile, **_: flows.is_clean(tile).sum() > 20,
    "catalog.md": lambda cone, pairs, **_: (
        len(cone) > 5
        and (np.hypot(cone.ra - 150.5, cone.dec - 2.27) < 1 / 60).all()
        and len(pairs) > 10
        and (pairs["phot_g_mean_mag_gaia"] - pairs["mag_model_w1_wise"]).median() == approx(2, abs=0.05)
    ),
    "first-sample.md": lambda galaxies, overdensity, expected, **_: (
        len(galaxies) > 10
        and np.average(overdensity, weights=expected) == approx(0, abs=0.1)
        and overdensity.std() > 0.2
    ),
    "from-crowdsource.md": lambda stars, **_: (
        stars[["x", "y", "flux"]].item() == approx((30, 20, 900), rel=0.03)
    ),
    "epochs.md": lambda table, **_: (table["lightcurve_mjd"].value == 56001).all(),
    "first-catalog.md": lambda clean, first, **_: (
        first["flux_w1"].value.mean() == approx(clean[~clean["extended"]]["flux_w1"].value[0], rel=0.5)
    ),
    "forced.md": lambda curves, **_: (
        (curves["id"].tolist(), curves["mjd"].value.tolist()) == (["mine"], [56001])
    ),
    "psf.md": lambda psf, **_: psf.shape == (325, 325) and psf[153:172, 153:172].sum() == approx(1),
    "python.md": lambda status, found, curves, **_: (
        status.done == [TILE]
        and curves["mjd"].to_pylist() == [56001]
        and [*found["x"], *found["y"], *found["flux"][0]] == approx([20, 30, 500, 500], rel=0.03)
    ),
    "releases.md": lambda run, **_: (
        run.successors(name := "1497p015w1w2o0000003") and name in run.tile(TILE)["unwise_objid"]
    ),
    "sed.md": lambda galaxy, millijansky, **_: (
        galaxy["flux_model_r"] == approx(6390, rel=0.05)  # the light within 35″
        and (millijansky > 0).all()
        and all(
            1 < galaxy[f"flux_model_{b}"] / galaxy[f"flux_aperture_{b}"][0] < 1.1
            for b in ("i", "j", "k", "w1", "w2")
        )
        and all(1.1 < galaxy[f"flux_model_{b}"] / galaxy[f"flux_aperture_{b}"][0] < 1.4 for b in ("w3", "w4"))
    ),
    "selection.md": lambda chances, **_: chances[0] > 0.8 and chances[2] < 0.5 and chances[0] >= chances[1],
    "validation.md": lambda result, **_: result.summary["depth"]["w1"]["joint"] == approx(18.7, abs=0.2),
}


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


def on_cluster_of(job, code):
    scheduler = job.cluster["scheduler"]
    return code.replace('"workers": 2', f'"scheduler": "{scheduler}"').replace(
        "workers=2", f'scheduler="{scheduler}"'
    )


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
            words[0] in ("run", "rerun", "compare") or (words[0] == "force" and "--tile" not in words)
        )
        assert main(words + on_cluster) == 0, line


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.name
)
def test_the_examples_give_the_right_results(page, desk, undisturbed, request):
    examples = re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    assert examples
    if page.name in ("catalog.md", "first-sample.md", "releases.md"):
        shutil.copytree(undisturbed.out, "run")
    if page.name == "catalog.md":
        stars = pq.read_table("deeper.parquet").to_pandas().query("flux_w1 > 200")
        stars = stars[["ra", "dec"]].assign(
            source_id=stars.index, phot_g_mean_mag=24.5 - 2.5 * np.log10(stars.flux_w1)
        )
        lsdb.from_dataframe(stars, margin_threshold=None).write_catalog("gaia", as_collection=False)
    if page.name == "selection.md":  # one small cutout has too few artificial stars
        Path("tiles.txt").write_text("\n".join(desk.tiles))
    if page.name == "first-catalog.md":
        simulate_epochs("visits", [TILE], size=128, centre=(150.5, 2.27), every=8)
        Path("visits/coadds").rename("epochs")
    if page.name == "sed.md":
        shutil.copytree(request.getfixturevalue("shared_data") / "ic494", "galaxy")
    before, variables = set(Path().rglob("*")), {"__name__": "__main__"}
    for language, text in examples:
        if language == "python":
            exec(on_cluster_of(desk, text), variables)
        elif language == "toml":
            # A page's commands use its first example.
            file = Path("example.toml" if Path("survey.toml").exists() else "survey.toml")
            file.write_text(text)
            flows.load_survey(file, coadds="coadds", tiles=TILE, out="run")
        else:
            for line in filter(None, text.splitlines()):
                run_command(line, desk)
    if "python" in dict(examples):
        assert RESULTS[page.name](**variables)
    for path in set(Path().rglob("*")) - before:
        if path.suffix == ".png":
            assert imread(path).std() > 0.01, path
        elif (
            path.suffix in (".parquet", ".fits")
            and path.stem in CATALOGS
            and not {"artificial-stars", "ids", "lineage"} & set(path.parts)
        ):
            assert_bright_rows_are_true(
                flows.read_table(path), Table(pq.read_table("deeper.parquet").to_pydict())
            )


def assert_bright_rows_are_true(rows, truth):
    name = next(name for name in ("flux_w1", "flux_g", "flux_b1") if name in rows.colnames)
    truth = truth[(truth["flux_w1"] > 500) & truth["clean"] & (truth["kind"] == "point")]
    nearest, apart, _ = SkyCoord(truth["ra"], truth["dec"], unit="deg").match_to_catalog_sky(
        SkyCoord(rows["ra"], rows["dec"])
    )
    found = apart.arcsec < 0.5
    assert found.sum() >= 3
    assert np.median(rows[name][nearest].value[found] / truth["flux_w1"][found]) == approx(1, abs=0.1)


def test_the_example_of_each_public_function_gives_what_it_shows(desk):
    survey = flows.load_survey(desk.write_config(), out="run", artificial_stars=True)
    assert len(flows.run_survey(survey).done) == 4
    runner, failed = doctest.DocTestRunner(), []
    for name, function in PUBLIC.items():
        if not (inspect.isclass(function) or inspect.ismodule(function)):
            text = on_cluster_of(desk, inspect.getdoc(function))
            test = doctest.DocTestParser().get_doctest(text, PUBLIC | {"np": np, "fits": fits}, name, None, 0)
            assert test.examples, name
            failed += [name] * runner.run(test).failed
    assert not failed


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
