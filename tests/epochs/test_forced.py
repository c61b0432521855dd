"""`force --epochs` on sources that move."""

import numpy as np
import pytest
from astropy.table import Table

import flows
from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.motions import motions_of
from crowdsource_core.unwise import force_tile, light_curves
from flows.cli import main

EPOCHS = [0, 1, 2, 7, 12, 17, 22]


def test_positions_follow_gaias_columns(sky, tmp_path):
    stars = sky.truth[(sky.truth["kind"] == "mover") & (sky.truth["flux_w2"] > 1500)]
    years = 2010.5 - (2000 + (stars["ref_mjd"] - 51544.5) / 365.25)
    gaia = Table(
        {"source_id": stars["id"], "ref_epoch": np.full(len(stars), 2010.5), "parallax": stars["parallax"]}
    )
    gaia["ra"] = stars["ra"] + stars["pmra"] * years / 3.6e6 / np.cos(np.radians(stars["dec"]))
    gaia["dec"], gaia["pmra"], gaia["pmdec"] = (
        stars["dec"] + stars["pmdec"] * years / 3.6e6,
        stars["pmra"],
        stars["pmdec"],
    )
    gaia.write(tmp_path / "gaia.csv")
    options = ["--tile", sky.tile, "--coadds", str(sky.coadds), "--out", str(tmp_path / "out.parquet")]
    assert main(["force", str(tmp_path / "gaia.csv"), *options, "--epochs", ",".join(map(str, EPOCHS))]) == 0
    table = flows.read_table(tmp_path / "out.parquet")
    flux, error, x, y = (
        table[name].value.reshape(len(stars), -1) for name in ("flux_w2", "dflux_total_w2", "x", "y")
    )
    assert len(stars) >= 2 and np.abs((flux - stars["flux_w2"][:, None]) / error).max() < 4
    travelled = np.hypot(x[:, -1] - x[:, 0], y[:, -1] - y[:, 0]) * 2750 / 14
    np.testing.assert_allclose(travelled, np.hypot(stars["pmra"], stars["pmdec"]), rtol=0.05)
    assert np.median(table["rchi2_w2"]) < 1.5 and (table["dflux_epoch_w2"] <= table["dflux_total_w2"]).all()


def test_force_gives_the_blind_fits_light_curves(patch):
    blind = patch.fit()
    blind = blind[blind["flux_w1"].value > 150]
    forced = to_astropy(force_tile(blind, patch.coadds, patch.tile, epochs="all"))
    change = forced["flux_w1"].reshape(len(blind), -1) - blind["lightcurve_flux_w1"]
    assert np.percentile(np.abs(change / blind["lightcurve_dflux_w1"]), 90) < 1 / 3


@pytest.mark.parametrize("epochs", ["all", range(8)])
def test_too_many_rows_are_refused_before_any_epoch_is_read(patch, monkeypatch, epochs):
    monkeypatch.setattr("crowdsource_core.limits.MOST_ROWS", 15)
    monkeypatch.setattr(light_curves, "open_epochs", None)
    with pytest.raises(InputError, match=r"too many rows \(16"):
        force_tile({"ra": [1, 2], "dec": [1, 2]}, patch.coadds, patch.tile, epochs=epochs)


@pytest.mark.parametrize(
    "text",
    [
        "ra,dec,pmra,pmdec,parallax,ref_epoch\n1,2,300,-40,25,2016\n1,2,,,,2016\n",
        "RA;Dec;PMRA;PMDE;Plx;REF_EPOCH\r\n1;2;300,0;-40;25;2016,0\r\n1;2;;;;\r\n",
        "ra dec pmra pmdec dpmra dpmdec parallax dparallax ref_mjd\n"
        "1 2 300 -40 9 9 25 5 57388.5\n1 2 20 9 9 9 9 5 57388.5",
    ],
)
def test_motions_are_read_and_blanks_or_noise_are_not_followed(tmp_path, text):
    (tmp_path / "stars.csv").write_text(text)
    motions = motions_of(tmp_path / "stars.csv")
    assert np.array(motions[:3]).tolist() == [[300, 0], [-40, 0], [25, 0]] and motions.mjd[0] == 57388.5


def test_motions_need_a_date_and_keep_their_unit():
    table = Table({"pmra": [0.3], "pmdec": [0.0]}, units={"pmra": "arcsec/yr", "pmdec": "mas/yr"})
    with pytest.warns(InputWarning, match="no ref_epoch"):
        assert motions_of(table) is None
    table["ref_epoch"] = 2016.0
    assert motions_of(table).pmra == pytest.approx([300])
    table["ref_epoch"] = 57388.0
    with pytest.raises(InputError, match="ref_epoch is 57388 in row 1, not a year"):
        motions_of(table)
    table["pmra"].unit = "km/s"
    with pytest.raises(InputError, match="unit of pmra"):
        motions_of(table)
