import gzip
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io import remote
from crowdsource_core.io.fits_image import decode_image, encode_image
from crowdsource_core.unwise.coadds.reading import Coadds, read_coadds, write_coadds
from crowdsource_core.unwise.grid.tiles import tile_frame
from crowdsource_core.unwise.legacy import catalog_file
from crowdsource_core.unwise.tile import fit_tile
from crowdsource_core.validation.simulation.tiles import simulate_coadds

TILE = "1497p015"
HUGE = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": 9000, "NAXIS2": 9000})
SCALE = 2.75 / 3600
FOLDER = f"149/{TILE}"


@pytest.fixture
def coadds():
    rng = np.random.default_rng(1)
    shape = (2, 30, 41)
    image, invvar = rng.uniform(1, 2, (2, *shape)).astype(np.float32)
    n_m, n_u = rng.integers(0, 200, (2, *shape), np.int16)
    frame = replace(tile_frame(TILE), shape=shape[1:], x0=700, y0=-3)
    return Coadds(frame, ("w1", "w2"), image, invvar, n_m, n_u, rng.integers(0, 2**31, shape[1:], np.int32))


@pytest.fixture
def base(tmp_path, coadds):
    write_coadds(tmp_path / "coadds", coadds)
    return tmp_path / "coadds"


@pytest.fixture
def server(file_server, base, monkeypatch):
    monkeypatch.setattr(remote, "FIRST_PAUSE", 0.001)
    file_server.root = base
    return file_server


def file_of(base, ending):
    return base / FOLDER / f"unwise-{TILE}-{ending}"


def assert_same(found, expected):
    assert (found.frame, found.bands) == (expected.frame, expected.bands)
    for field in ("image", "invvar", "n_m", "n_u", "mask"):
        np.testing.assert_array_equal(getattr(found, field), getattr(expected, field), strict=True)


def test_astropy_reads_what_we_write(base, coadds):
    with fits.open(file_of(base, "w2-invvar-m.fits.gz")) as hdus:
        hdus.verify("exception")
        np.testing.assert_array_equal(hdus[0].data, coadds.invvar[1])
        assert hdus[0].header["CRPIX1"] == 324.5


def test_the_real_cutout_reads_as_it_does_in_astropy(shared_data):
    base = shared_data / "unwise_1866p257/fulldepth"
    found = read_coadds(base, "1866p257")
    prefix = f"{base}/186/1866p257/unwise-1866p257"
    assert (found.frame.shape, found.frame.x0, found.frame.y0) == ((25, 25), 921, 640)
    np.testing.assert_array_equal(found.image[1], fits.getdata(f"{prefix}-w2-img-m.fits"))
    np.testing.assert_array_equal(found.n_u[0], fits.getdata(f"{prefix}-w1-n-u.fits.gz"))
    np.testing.assert_array_equal(found.mask, fits.getdata(f"{prefix}-msk.fits.gz"))


@pytest.mark.parametrize("folder", [FOLDER, TILE, ""])
@pytest.mark.parametrize("compression", ["as published", "gunzipped", "all gzipped"])
def test_every_layout_gives_the_same_tile(base, coadds, tmp_path, folder, compression):
    target = tmp_path / "mine" / folder
    target.mkdir(parents=True)
    for file in (base / FOLDER).iterdir():
        if compression == "gunzipped" and file.suffix == ".gz":
            (target / file.stem).write_bytes(gzip.decompress(file.read_bytes()))
        elif compression == "all gzipped" and file.suffix != ".gz":
            (target / f"{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
        else:
            shutil.copy(file, target)
    assert_same(read_coadds(tmp_path / "mine", TILE), coadds)


@pytest.mark.parametrize("epoch", ["e004", "time_resolved/e004"])
def test_an_epoch_borrows_the_full_depth_mask(tmp_path, coadds, epoch):
    write_coadds(tmp_path / "fulldepth", replace(coadds, image=coadds.image * 2))
    write_coadds(tmp_path / epoch, coadds)
    file_of(tmp_path / epoch, "msk.fits.gz").unlink()
    assert_same(read_coadds(tmp_path / epoch, TILE), coadds)


def test_one_band_needs_only_its_own_files(base, coadds):
    file_of(base, "w1-img-m.fits").unlink()
    np.testing.assert_array_equal(read_coadds(base, TILE, ["w2"]).image, coadds.image[1:])


def test_unsigned_counts_are_scaled(base, coadds):
    file = file_of(base, "w1-n-m.fits.gz")
    fits.writeto(file, coadds.n_m[0].astype(np.uint16), fits.getheader(file), overwrite=True)
    assert_same(read_coadds(base, TILE), coadds)


@pytest.mark.parametrize("form", ["fpacked", "extension", "float64", "scaled integers"])
def test_every_form_of_file_gives_the_same_tile(tmp_path, coadds, form):
    coadds = replace(coadds, image=np.rint(coadds.image * 64) / 64, invvar=np.rint(coadds.invvar * 64) / 64)
    write_coadds(base := tmp_path / "mes données", coadds)
    for file in list((base / FOLDER).iterdir()):
        pixels, header = fits.getdata(file, header=True)
        file.unlink()
        if form == "fpacked":
            hdu = fits.CompImageHDU(pixels, header, compression_type="GZIP_2", quantize_level=0)
            hdu.writeto(str(file).removesuffix(".gz") + ".fz")
        elif form == "extension":
            fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(pixels, header)]).writeto(file)
        elif form == "float64":
            fits.writeto(file, pixels.astype(float), header)
        else:
            hdu = fits.PrimaryHDU(np.rint(64 * (pixels.astype(float) - 3)).astype(np.int64), header)
            hdu.header.update(BSCALE=1 / 64, BZERO=3)
            hdu.writeto(file)
    assert_same(read_coadds(base, TILE), coadds)


@pytest.mark.parametrize(
    ("ending", "blank"),
    [("msk.fits.gz", ["mask"]), ("w1-n-u.fits.gz", ["n_u"]), ("w1-n-m.fits.gz", ["n_m", "n_u"])],
)
def test_an_absent_mask_or_coverage_map_gives_a_warning(base, coadds, ending, blank):
    file_of(base, ending).unlink()
    with pytest.warns(InputWarning, match=f"{ending}: no such file"):
        found = read_coadds(base, TILE)
    for name in blank:
        getattr(coadds, name)[... if name == "mask" else 0] = 0
    assert_same(found, coadds)


def in_place_of_cd(**cards):
    def rewrite(file):
        pixels, header = fits.getdata(file, header=True)
        del header["CD?_?"]
        header.update(cards)
        fits.writeto(file, pixels, header, overwrite=True)

    return rewrite


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -SCALE, "CDELT2": SCALE, "CROTA2": 0},
        {"CDELT1": 1, "CDELT2": 1, "PC1_1": -SCALE, "PC2_2": SCALE},  # as astropy writes it
        {"CDELT1": SCALE, "CDELT2": SCALE, "PC1_1": -1},
        {"CDELT1": 1, "CDELT2": 1, "CD1_1": -SCALE, "CD2_2": SCALE},
    ],
)
def test_the_tiles_grid_is_accepted_in_any_notation(base, coadds, cards):
    in_place_of_cd(**cards)(file_of(base, "w1-img-m.fits"))
    assert_same(read_coadds(base, TILE), coadds)


def cut(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def crop(file):
    fits.writeto(file, fits.getdata(file)[:20], fits.getheader(file), overwrite=True)


@pytest.mark.parametrize(
    ("ending", "damage", "cause"),
    [
        ("w2-invvar-m.fits.gz", lambda file: file.unlink(), "no such file"),
        ("w1-img-m.fits", cut, "truncated"),
        ("w2-invvar-m.fits.gz", cut, "truncated"),
        ("msk.fits.gz", lambda file: file.write_bytes(file.read_bytes()[:-8] + bytes(8)), "corrupt gzip"),
        ("msk.fits.gz", lambda file: file.write_bytes(b""), "empty"),
        ("w2-img-m.fits", lambda file: file.write_text("<html>"), "not a FITS file"),
        ("w2-img-m.fits", lambda file: fits.setval(file, "BAND", value=1), "another band"),
        ("w1-img-m.fits", lambda file: file.unlink(), "no such file"),
        ("w2-img-m.fits", lambda file: file.write_text(HUGE.tostring()), "too large"),
        ("w2-img-m.fits", crop, "different shape"),
        ("w2-img-m.fits", lambda file: fits.setval(file, "CRPIX2", value=7.5), "different WCS"),
        ("w1-img-m.fits", lambda file: fits.setval(file, "CRVAL1", value=151.26), "different WCS"),
        ("w1-img-m.fits", lambda file: fits.delval(file, "CRPIX1"), "no WCS"),
        ("w2-img-m.fits", lambda file: fits.setval(file, "MAGZP", value=20.0), "another zero point"),
        ("w1-invvar-m.fits.gz", lambda file: fits.setval(file, "MAGZP", value=25), "another zero point"),
        ("w1-img-m.fits", lambda file: fits.setval(file, "MAGZERO", value="none"), "another zero point"),
        ("w1-img-m.fits", lambda file: fits.setval(file, "ZEROPT", value=20), "another zero point"),
        ("w1-img-m.fits", lambda file: fits.setval(file, "CDELT1", value=-SCALE / 2), "different WCS"),
        ("w1-img-m.fits", lambda file: fits.setval(file, "LONPOLE", value=90), "different WCS"),
        ("w1-img-m.fits", lambda file: fits.setval(file, "CUNIT1", value="arcsec"), "different WCS"),
        ("w1-img-m.fits", lambda file: fits.setval(file, "PV2_1", value=0.1), "different WCS"),
        ("w1-img-m.fits", in_place_of_cd(CDELT1=-SCALE / 2, CDELT2=SCALE / 2), "different WCS"),
        ("w2-img-m.fits", in_place_of_cd(CDELT1=-SCALE, CDELT2=SCALE, CROTA2=1), "different WCS"),
        ("w2-img-m.fits", in_place_of_cd(CDELT1=-SCALE, CDELT2=SCALE, PC1_2=0.01), "different WCS"),
        ("msk.fits.gz", in_place_of_cd(PC1_1=SCALE, PC2_2=SCALE), "different WCS"),
        ("msk.fits.gz", in_place_of_cd(CDELT1="fine"), "different WCS"),
    ],
)
def test_a_bad_file_gets_one_line_with_its_name_and_the_cause(base, ending, damage, cause):
    damage(file_of(base, ending))
    with pytest.raises(InputError, match=cause) as error:
        read_coadds(base, TILE)
    assert str(error.value).startswith(f"{file_of(base, ending)}: ")
    assert "\n" not in str(error.value)


@given(
    length=st.integers(0, 6000), place=st.integers(0, 480), byte=st.integers(0, 255), gzipped=st.booleans()
)
def test_damage_is_never_a_crash(length, place, byte, gzipped):
    content = bytearray(encode_image(np.ones((20, 20), np.float32), fits.Header(), gzipped=gzipped))
    content[place % len(content)] = byte
    try:
        assert decode_image("f", bytes(content[:length])).pixels.ndim == 2
    except InputError as error:
        assert str(error).startswith("f: ")


@pytest.mark.parametrize("fault", [None, 503, 429, "hang up", "cut", "cut unannounced"])
def test_a_faltering_server_is_asked_again(server, coadds, fault):
    server.fault = lambda path, nth: fault if nth == 1 else None
    assert_same(read_coadds(server.url, TILE), coadds)
    assert len(server.requests) == (18 if fault else 9)


def test_retry_after_is_obeyed(server):
    server.retry_after = "1"
    server.fault = lambda path, nth: 503 if "msk" in path and nth == 1 else None
    read_coadds(server.url, TILE)
    (_, refused), (_, served) = server.requests[-2:]
    assert served - refused >= 1


def test_a_server_that_stays_down_is_not_blamed_on_the_input(server):
    server.fault = lambda path, nth: 503
    with pytest.raises(ConnectionError, match=r"w1-img-m.fits: download failed \(HTTP 503\)"):
        read_coadds(server.url, TILE)
    assert len(server.requests) == remote.ATTEMPTS


def test_a_refusal_is_final(server):
    server.fault = lambda path, nth: 403
    with pytest.raises(InputError, match="HTTP 403"):
        read_coadds(server.url, TILE)
    paths = [path for path, _ in server.requests]
    assert len(paths) == len(set(paths))


def test_a_password_in_the_url_is_refused_without_being_shown(server):
    with pytest.raises(InputError, match="netrc") as error:
        read_coadds(server.url.replace("://", "://me:secret@"), TILE)
    assert "secret" not in str(error.value)


def test_a_file_that_is_short_on_the_server_is_bad_input(server, base):
    cut(file_of(base, "w2-img-m.fits"))
    with pytest.raises(InputError, match=r"w2-img-m.fits: truncated"):
        read_coadds(server.url, TILE)


def test_a_process_keeps_to_four_connections(server):
    server.fault = lambda path, nth: time.sleep(0.01)
    with ThreadPoolExecutor(10) as pool:
        list(pool.map(read_coadds, [server.url] * 10, [TILE] * 10))
    assert 1 < server.most_busy <= 4


def test_s3(base, coadds, monkeypatch):
    import fsspec
    from moto.server import ThreadedMotoServer

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = "http://{}:{}".format(*server.get_host_and_port())
        monkeypatch.setitem(fsspec.config.conf, "s3", {"key": "a", "secret": "b", "endpoint_url": endpoint})
        s3 = fsspec.filesystem("s3")
        s3.mkdir("unwise")
        for file in (base / FOLDER).iterdir():
            s3.pipe_file(f"unwise/neo9/{FOLDER}/{file.name}", file.read_bytes())
        assert_same(read_coadds("s3://unwise/neo9", TILE), coadds)
        with pytest.raises(InputError, match="no such file"):
            read_coadds("s3://unwise/neo9", "1512p015")
    finally:
        server.stop()


def test_the_coverage_of_the_ecliptic_poles_is_kept_whole(tmp_path):
    coadds, _ = simulate_coadds("2709p666", size=48)
    deep = np.full(coadds.n_m.shape, 70_000)
    write_coadds(tmp_path, replace(coadds, n_m=deep, n_u=deep))
    table = fit_tile(read_coadds(tmp_path, "2709p666")).table
    assert set(table["nm_w1"].to_pylist()) == {70_000}
    assert set(catalog_file(table, ["w2"], "")[1].data["nm"]) == {70_000}
