"""Epochs that are missing, partial, damaged, undated or very many."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, signal
from scipy.spatial import KDTree

from crowdsource_core.catalog.tables import is_clean
from crowdsource_core.epochs import subregion
from crowdsource_core.epochs.search.visits import MOST_VISITS
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.fit import FitSettings
from crowdsource_core.unwise import coadd_psf, fit_tile_epochs, read_catalog, read_coadds, write_catalog
from crowdsource_core.unwise.coadds.reading import write_coadds
from crowdsource_core.validation import simulate_coadds

TILE = "1497p015"


@pytest.fixture(scope="module")
def whole(patch):
    return patch.fit()


def rewrite(base, epoch, change):
    coadds, folder = read_coadds(base, TILE, epoch=epoch), base / f"e{epoch:03d}"
    header = fits.getheader(next(folder.rglob("*w1-img*")))
    shutil.rmtree(folder)
    write_coadds(folder, change(coadds), {name: header[name] for name in ("MJDMIN", "MJDMAX")})


def right_half(coadds):
    planes = {name: getattr(coadds, name)[..., 64:] for name in ("image", "invvar", "n_m", "n_u", "mask")}
    return replace(coadds, frame=replace(coadds.frame, shape=(128, 64), x0=coadds.frame.x0 + 64), **planes)


def bright_rows(patch, *tables):
    return (patch.matched(table, patch.truth["w1"] < 16)[1] for table in tables)


@pytest.mark.parametrize("has_full_depth", [True, False])
def test_epochs_may_be_missing_lack_a_band_or_cover_part_of_the_tile(patch, whole, tmp_path, has_full_depth):
    base = patch.copy(tmp_path)
    shutil.rmtree(base / "e002")
    for file in base.glob("e004/*/*/*w2*"):
        file.unlink()
    rewrite(base, 0, right_half)
    if not has_full_depth:
        shutil.rmtree(base / "fulldepth")
    before, after = bright_rows(patch, whole, patch.fit(base))
    assert after["lightcurve_epoch"][0].tolist() == [0, 1, 3, 4, 5, 6, 7]
    assert (
        np.isnan(after["lightcurve_flux_w2"][:, 3]).all()
        and np.isfinite(after["lightcurve_flux_w1"][:, 1:]).all()
    )
    left, right = after["x"].value < 58, after["x"].value > 66
    assert (
        np.isnan(after["lightcurve_flux_w1"][left, 0]).all()
        and np.isfinite(after["lightcurve_flux_w1"][right, 0]).all()
    )
    change = (after["lightcurve_flux_w1"][:, -1] - before["lightcurve_flux_w1"][:, -1]) / after[
        "lightcurve_dflux_w1"
    ][:, -1]
    assert np.median(np.abs(change)) < 0.4
    assert np.median(np.abs(after["pmra"] - before["pmra"]) / after["dpmra"]) < 0.9


def test_an_epochs_pointing_and_zero_point_are_measured(patch, whole, tmp_path):
    def spoilt(coadds):
        shifted = np.fft.ifft(np.fft.fft(coadds.image) * np.exp(-2j * np.pi * 0.2 * np.fft.fftfreq(128))).real
        return replace(coadds, image=1.06 * shifted + 40)

    rewrite(base := patch.copy(tmp_path), 0, spoilt)
    before, after = bright_rows(patch, whole, patch.fit(base))
    assert np.median(after["lightcurve_flux_w1"][:, 0] / before["lightcurve_flux_w1"][:, 0]) == pytest.approx(
        1, abs=0.015
    )
    assert abs(np.median(after["pmra"].value - before["pmra"].value)) < 4  # it would be 27 mas a year


def test_a_hot_pixel_in_one_epoch_is_no_transient(patch, whole, tmp_path):
    def spoilt(coadds):
        coadds.image[0, 20::30, 20::30] += 400
        return coadds

    rewrite(base := patch.copy(tmp_path), 3, spoilt)
    assert patch.fit(base)["transient"].sum() == whole["transient"].sum()


def test_an_epoch_that_is_far_off_is_matched_whole(patch, whole, tmp_path):
    def spoilt(coadds):
        return replace(
            coadds, image=0.7 * ndimage.shift(coadds.image, (0, 0.6, -0.9), order=5, mode="mirror")
        )

    rewrite(base := patch.copy(tmp_path), 3, spoilt)
    before, after = bright_rows(patch, whole, patch.fit(base))
    ratio = after["lightcurve_flux_w1"][:, 3] / before["lightcurve_flux_w1"][:, 3]
    assert np.median(ratio) == pytest.approx(1, abs=0.02)
    assert after["variable"].sum() <= before["variable"].sum() + 1
    assert abs(np.nanmedian(after["lightcurve_dra"][:, 3] - before["lightcurve_dra"][:, 3])) < 60


@pytest.mark.parametrize("sigmas", [3, 10, 100])
def test_a_trail_in_one_epoch_makes_no_clean_variable(patch, whole, tmp_path, sigmas):
    def crossed(coadds):
        y, x = np.indices(coadds.frame.shape)
        trail = np.exp(-((y - 0.6 * x - 25) ** 2) / 4)
        return replace(coadds, image=(coadds.image + sigmas * trail / np.sqrt(coadds.invvar)).astype("f4"))

    rewrite(base := patch.copy(tmp_path), 3, crossed)
    counts = [
        np.sum(
            each["variable"] & is_clean(each, "w1") & (abs(each["y"].value - 0.6 * each["x"].value - 25) < 6)
        )
        for each in (whole, patch.fit(base))
    ]
    assert counts[1] <= counts[0]


@pytest.mark.parametrize("is_in_full_depth", [True, False])
def test_a_transient_has_no_flux_between_its_events(patch, whole, tmp_path, is_in_full_depth):
    y, x = np.mgrid[20:108, 20:108].reshape(2, -1)
    blank = KDTree(np.column_stack([whole["x"], whole["y"]])).query(np.column_stack([x, y]))[0].argmax()

    def lit(coadds, flux=40_000):
        for image, band in zip(coadds.image, coadds.bands, strict=True):
            stamp = coadd_psf(band, coadds.frame, 64, 64, 15)
            image[y[blank] - 15 : y[blank] + 16, x[blank] - 15 : x[blank] + 16] += flux * stamp
        return coadds

    rewrite(base := patch.copy(tmp_path), 5, lit)
    if is_in_full_depth:
        shutil.rmtree(base / "fulldepth")
    table = patch.fit(base)
    row = table[np.hypot(table["x"].value - x[blank], table["y"].value - y[blank]).argmin()]
    flux, error = row["lightcurve_flux_w1"], row["lightcurve_dflux_w1"]
    assert row["transient"] and flux[5] == pytest.approx(40_000, rel=0.05)
    assert abs(np.median(np.delete(flux, 5))) < 100 and np.isnan(row["lightcurve_dra"]).sum() >= 5
    np.testing.assert_allclose(row["lightcurve_mag_limit_w1"], 22.5 - 2.5 * np.log10(5 * error), atol=1e-4)


def test_epochs_in_one_band_lose_no_source_and_give_no_zero(patch, whole, tmp_path):
    for file in (base := patch.copy(tmp_path)).glob("e0*/*/*/*w2*"):
        file.unlink()
    table = patch.fit(base, epochs=[1, 2, 5])
    assert len(table) > 0.97 * len(whole) and not (table["flux_w2"].value == 0).any()


def test_a_bright_star_gives_its_neighbours_no_parallax(patch, tmp_path):
    def with_star(coadds):
        y, x = np.indices((81, 81)) - 40
        knots = sum(
            np.exp(-((x - k) ** 2 + (y - k - 0.4 * (-1) ** coadds.epoch) ** 2) / 2.5)
            for k in range(-36, 37, 6)
        )
        for image, band in zip(coadds.image, coadds.bands, strict=True):
            image[20:101, 20:101] += 5e6 * coadd_psf(band, coadds.frame, 64, 64, 40) + 600 * knots
        return coadds

    shutil.rmtree((base := patch.copy(tmp_path)) / "fulldepth")
    for epoch in range(8):
        rewrite(base, epoch, with_star)
    truth, rows = patch.matched(patch.fit(base), patch.truth["w1"] < 15.5)
    away = abs(rows["x"] - rows["y"]).value > 12
    assert (
        abs(np.nanmedian(((rows["parallax"].value - truth["parallax"]) / rows["dparallax"].value)[away]))
        < 0.8
    )


def test_a_damaged_epoch_names_its_file(patch, tmp_path):
    file = next(patch.copy(tmp_path).glob("e005/*/*/*w2-invvar*"))
    file.write_bytes(file.read_bytes()[:100])
    with pytest.raises(InputError, match=f"e005/.*{file.name}"):
        patch.fit(tmp_path / "coadds")


def test_an_epoch_on_another_grid_is_refused(patch, tmp_path):
    rewrite(
        base := patch.copy(tmp_path), 1, lambda c: replace(c, frame=replace(c.frame, x0=c.frame.x0 + 0.5))
    )
    with pytest.raises(InputError, match=r"e001/.*another grid"):
        patch.fit(base)


def test_an_undated_epoch_has_a_flux_but_tells_of_no_motion(patch, whole, tmp_path):
    base = patch.copy(tmp_path)
    write_coadds(base / "e000", read_coadds(base, TILE, epoch=0))
    with pytest.warns(InputWarning, match="epoch 0 .* no MJDMIN"):
        before, after = bright_rows(patch, whole, patch.fit(base))
    assert np.isnan(after["lightcurve_mjd"][:, 0]).all() and np.isfinite(after["lightcurve_flux_w1"]).all()
    assert np.median(after["dpmra"] / before["dpmra"]) > 1.15


def test_epochs_that_are_all_undated_give_only_fluxes(patch, tmp_path):
    write_coadds(tmp_path / "e000", read_coadds(patch.copy(tmp_path / "dated"), TILE, epoch=0))
    with pytest.warns(InputWarning, match="no MJDMIN"):
        table = patch.fit(tmp_path)
    assert np.isnan(table["pmra"]).all() and np.isfinite(table["lightcurve_flux_w1"]).all()


@pytest.mark.parametrize("epochs", [[3], [0, 7]])
@pytest.mark.parametrize("bands", [["w2"], ["w1", "w2"]])
def test_too_few_epochs_give_no_motion_or_a_large_error(patch, epochs, bands):
    table = patch.fit(epochs=epochs, bands=bands)
    assert table["lightcurve_flux_w2"].shape == (len(table), len(epochs)) and not table["transient"].any()
    assert (
        not (table["dparallax"].value < 1000).any() and not (np.abs(table["pmra"] / table["dpmra"]) > 4).any()
    )


def test_a_tile_with_no_weight_has_no_rows(patch, tmp_path):
    coadds = read_coadds(patch.coadds, TILE, epoch=0)
    for epoch in range(3):
        cards = {"MJDMIN": 56000.0 + 180 * epoch, "MJDMAX": 56001.0 + 180 * epoch}
        write_coadds(tmp_path / f"e00{epoch}", replace(coadds, invvar=0 * coadds.invvar), cards)
    with pytest.warns(InputWarning, match="img-m.fits: no usable pixel"):
        assert len(patch.fit(tmp_path)) == 0


def two_stars(base, mjds, light):
    """A 48 px cutout. `light(years)` gives the flux and the whole pixels of shift of the star at (22, 24)."""
    coadds, rng = simulate_coadds(TILE, size=48)[0], np.random.default_rng(1)
    psf = np.array([coadd_psf(band, coadds.frame, 0, 0, 48) for band in coadds.bands])
    for epoch, mjd in enumerate(mjds):
        flux, shift = light((mjd - np.mean(mjds)) / 365.25)
        image = flux * psf[:, 24:72, 26 - shift : 74 - shift] + 3000 * psf[:, 24:72, 24:72]
        image += np.sqrt(25 * (1 + image.clip(0) / 95)) * rng.normal(size=image.shape)
        visit = replace(coadds, image=image, invvar=np.full(image.shape, 0.04), mask=0 * coadds.mask)
        write_coadds(base / f"e{epoch:03d}", visit, {"MJDMIN": float(mjd), "MJDMAX": mjd + 1.0})


def test_a_variable_does_not_leak_into_a_close_neighbour(patch, tmp_path):
    mjds = 56700 + 182.6 * np.arange(12)
    two_stars(tmp_path, mjds, lambda years: (5000 + 3000 * np.sin(3 * years), 0))
    table = patch.fit(tmp_path)
    variable, steady = table[np.argsort(table["x"])]
    assert variable["variable"] and not steady["variable"] and steady["rchi2_curve_w1"] < 2.5
    assert np.ptp(variable["lightcurve_flux_w1"]) == pytest.approx(6000, rel=0.12)
    assert abs(steady["pmra"]) < 4 * steady["dpmra"]


@pytest.mark.slow
def test_over_a_hundred_epochs_are_searched_in_bounded_memory(patch, tmp_path, monkeypatch):
    mjds, held = 56700 + 30.0 * np.arange(104), []
    two_stars(tmp_path, mjds, lambda years: (1500, round(1.2 * years) - 8))
    search = subregion.find_changes
    monkeypatch.setattr(
        subregion, "find_changes", lambda visits, *rest: held.append(len(visits)) or search(visits, *rest)
    )
    table = patch.fit(tmp_path)
    assert held == [MOST_VISITS] and table["lightcurve_mjd"].shape == (len(table), 104)
    mover = table[table["x"].argmin()]
    assert mover["pmra"] == pytest.approx(-1.2 * 2750, rel=0.03) and mover["flux_w1"] == pytest.approx(
        1500, rel=0.1
    )


def test_threads_and_files_keep_the_catalog(patch, tmp_path):
    one, two = (
        fit_tile_epochs(patch.coadds, TILE, settings=FitSettings(subregion_size=64), threads=n)
        for n in (1, 2)
    )
    assert one.to_pandas().to_json() == two.to_pandas().to_json()
    for name in ("catalog.parquet", "catalog.fits"):
        for table in (one, one[:0]):
            write_catalog(table, tmp_path / name)
            again = read_catalog(tmp_path / name)
            assert (
                again.schema.equals(table.schema)
                and again.to_pandas().to_json() == table.to_pandas().to_json()
            )


def test_the_variables_that_a_crowd_hides_are_not_called_transients(patch, tmp_path):
    crowd = type(patch)(tmp_path, 128, field="bulge", every=2)
    table = crowd.fit()
    hidden = table["variable"] & (table["flux_w1"] < 3 * table["dflux_total_w1"])
    assert hidden.sum() > 5 and table["transient"].sum() <= (crowd.truth["kind"] == "transient").sum()


def series_of(base, light, size):
    """Twelve visits. `light(epoch)` is an image, which the PSF has yet to blur."""
    coadds, rng = simulate_coadds(TILE, size=size)[0], np.random.default_rng(1)
    psf = np.array([coadd_psf(band, coadds.frame, 0, 0) for band in coadds.bands])
    for epoch in range(12):
        image = np.array([signal.fftconvolve(light(epoch), each, "same") for each in psf])
        image += np.sqrt(25 * (1 + image.clip(0) / 95)) * rng.normal(size=image.shape)
        visit = replace(coadds, image=image, invvar=np.full(image.shape, 0.04), mask=0 * coadds.mask)
        mjd = 56700 + 182.6 * epoch
        write_coadds(base / f"e{epoch:03d}", visit, {"MJDMIN": mjd, "MJDMAX": mjd + 1})


@pytest.mark.slow
@pytest.mark.parametrize("visit", [5, 11])
def test_a_flare_beside_a_galaxys_centre_makes_it_variable_and_no_mover(patch, tmp_path, visit):
    offsets = np.indices((64, 64)) - 32.0
    host, flare = np.exp(-np.hypot(offsets[0], offsets[1] - 0.6)), 6000 * ~offsets.any(0)
    steady = 16000 * host / host.sum() + 800 * (offsets % 8 == 4).all(0) * (np.hypot(*offsets) > 9)
    series_of(tmp_path, lambda epoch: steady + flare * (epoch == visit), 64)
    table = patch.fit(tmp_path)
    row = table[np.argmax(table["flux_model_w1"])]
    assert row["extended"] and table["variable"].any() and abs(row["pmra"]) < 3 * row["dpmra"]
