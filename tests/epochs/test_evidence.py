"""`crowdsource show` on a catalog of epochs."""

import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

import flows
from flows.cli import main
from flows.products.histories import plot_light_curve, plot_track

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fitted(patch, tmp_path_factory):
    out = tmp_path_factory.mktemp("shown") / "tile.parquet"
    assert main(["tile", "--coadds", str(patch.coadds), "--epochs", "all", "--out", str(out)]) == 0
    return out


def show(patch, *words):
    return main(["show", *map(str, words), "--coadds", str(patch.coadds)])


def test_the_plots_show_what_was_measured_and_limits_where_nothing_was(fitted):
    table = flows.read_table(fitted)
    row = table[np.nanargmin(abs(table["flux_w1"].value - 70))]
    curve, east, north = Figure().subplots(3)
    plot_light_curve(curve, row, ["w1"])
    plot_track(east, north, row)
    flux, error = row["lightcurve_flux_w1"], row["lightcurve_dflux_w1"]
    limits = next(line for line in curve.lines if "limit" in line.get_label())
    np.testing.assert_allclose(limits.get_ydata(), 5 * error[flux < 2 * error])
    known = row["lightcurve_dra_error"] < 2750
    np.testing.assert_allclose(east.containers[0][0].get_ydata(), row["lightcurve_dra"][known] / 1000)
    assert known.any() and east.lines[0].get_marker() == "None"


def test_an_id_gives_a_picture_and_a_blink(patch, fitted, tmp_path, capsys):
    name = flows.read_table(fitted)["unwise_objid"][20]
    for _ in range(2):  # each replaces its own earlier output
        assert show(patch, fitted, name, "--out", tmp_path / "a.png", "--blink", tmp_path / "a.gif") == 0
    assert f"{name}, 0.0″ away" in capsys.readouterr().out
    with Image.open(tmp_path / "a.gif") as blink:
        assert blink.n_frames == 8


@pytest.mark.parametrize("by_id", [True, False])
def test_a_page_of_candidates_opens_alone_and_text_stays_text(patch, fitted, tmp_path, by_id):
    row, hostile = flows.read_table(fitted)[20], "<script>document.title=2</script>"
    (table := tmp_path / "list.csv").write_text(
        f"unwise_objid\n{row['unwise_objid']}\n{hostile}\n"
        if by_id
        else f"name,ra,dec\nmine,{row['ra']},{row['dec']}\n{hostile},10,10\n"
    )
    assert show(patch, fitted, table, "--out", tmp_path / "a.html") == 0
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        page, requests = playwright.chromium.launch(executable_path=chromium).new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "a.html").as_uri())
        text, widths = page.inner_text("body"), page.evaluate("[...document.images].map(i => i.naturalWidth)")
    assert row["unwise_objid"] in text and f"{hostile} (not found)" in text
    assert len(widths) == 2 and min(widths) > 300 and len(requests) == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [("1497p015w1w2o9999999", "no row with the id"), ("10 10", "no row within"), ("150", "RA and a Dec")],
)
def test_what_is_not_there_is_refused(patch, fitted, tmp_path, capsys, words, cause):
    assert show(patch, fitted, *words.split(), "--out", tmp_path / "a.png") == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())
