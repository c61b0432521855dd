"""`crowdsource show`."""

import numpy as np
import pytest
from PIL import Image

import flows
from crowdsource_core.catalog.columns import GALAXY_SHAPE
from crowdsource_core.fit import FitSettings
from crowdsource_core.unwise import fit_tile
from crowdsource_core.unwise.images import prepare_tile
from crowdsource_core.unwise.redrawing import redraw
from crowdsource_core.validation import simulate_coadds
from flows.cli import main


def test_the_nearest_row_is_told_in_words(undisturbed, tmp_path, capsys):
    table = flows.open_run(undisturbed.out).tile("1497p015")
    table = table[table["primary"]]
    row = table[flows.flag_names(table).argmax()]
    out = tmp_path / "new/place.png"
    assert (
        main(["show", str(undisturbed.out), str(row["ra"]), str(row["dec"] + 0.5 / 3600), "--out", str(out)])
        == 0
    )
    said = capsys.readouterr().out
    assert said.startswith(f"{row['unwise_objid']}, 0.5″ away") and f"{row['flux_model_w2']:,.1f} ±" in said
    assert all(name in said for name in (max(flows.flag_names(table)) or "no flags").split("|"))
    with Image.open(out) as picture:
        assert picture.width > 1000


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("10 -20", "has no table for its tile"),
        ("149.7 1.5", "is outside the cutout of 1497p015"),
        ("150.5 91", "Dec between"),
        ("150.5 2.27 --size 500", "arcminutes"),
    ],
)
def test_a_place_that_cannot_be_shown_is_refused(undisturbed, tmp_path, capsys, place, cause):
    assert main(["show", str(undisturbed.out), *place.split(), "--out", str(tmp_path / "a.png")]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_redrawn_model_is_the_fits_where_north_is_not_up():
    coadds = simulate_coadds("0000m894", size=200, realistic=True, centre=(25, -89.3))[0]
    fitted = fit_tile(coadds, keep_images=True)
    rows = {name: fitted.table[name].to_numpy() for name in ("x", "y", "extended", *GALAXY_SHAPE)}
    rows["flux_model"] = np.column_stack([fitted.table[f"flux_model_{band}"] for band in coadds.bands])
    images, view = prepare_tile(coadds), (slice(20, 180), slice(30, 190))
    model, sky = redraw(images, rows, view, FitSettings(), None)
    change = (model + sky - (fitted.model + fitted.sky)[:, *view]) * np.sqrt(images.weight[:, *view])
    assert rows["extended"].sum() > 10 and np.percentile(np.abs(change), 99.9) < 2.5
