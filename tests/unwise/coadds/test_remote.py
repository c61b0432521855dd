"""Coadds at a server: public buckets, the number of requests, and the cache."""

import gzip
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import fsspec
import numpy as np
import pytest
from astropy.table import Table

from crowdsource_core.catalog.bands import DEFAULT_BANDS
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.download_cache import DownloadCache
from crowdsource_core.io.remote import DownloadPolicy, downloading
from crowdsource_core.unwise.coadds.epochs import EpochReader
from crowdsource_core.unwise.coadds.reading import read_coadds, write_coadds
from crowdsource_core.validation.simulation.tiles import simulate_coadds

TILE, OTHER = "1497p015", "1512p015"


@pytest.fixture(scope="module")
def coadds():
    return simulate_coadds(TILE, size=24)[0]


@pytest.fixture
def server(file_server, tmp_path, coadds):
    file_server.root = tmp_path / "served"
    write_coadds(file_server.root, coadds)
    return file_server


def file_of(base, ending):
    return next(base.rglob(f"unwise-{TILE}-{ending}*"))


def flatten_and_gzip(base):
    for file in list(base.rglob("unwise-*")):
        content = file.read_bytes()
        file.unlink()
        name = file.name.removesuffix(".gz") + ".gz"
        (base / name).write_bytes(content if file.suffix == ".gz" else gzip.compress(content))


def requests_of(server, read):
    server.requests.clear()
    return read(), len(server.requests)


@pytest.fixture
def s3_at(monkeypatch, tmp_path):
    """Points S3 at a mock on loopback, for a reader who has no credentials."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "none"))
    return lambda url, **more: monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": url, **more})


def test_a_public_bucket_needs_no_credentials(server, coadds, s3_at):
    import boto3
    from moto.server import ThreadedMotoServer

    mock = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    mock.start()
    try:
        s3_at(endpoint := "http://{}:{}".format(*mock.get_host_and_port()))
        owner = boto3.Session("a", "b", region_name="us-east-1").client("s3", endpoint_url=endpoint)
        owner.create_bucket(Bucket="sky")
        for access in ("public-read", "private"):
            for file in server.root.rglob("unwise-*"):
                owner.put_object(
                    Bucket="sky", Key=f"{access}/{file.name}", Body=file.read_bytes(), ACL=access
                )
        np.testing.assert_array_equal(read_coadds("s3://sky/public-read", TILE).image, coadds.image)
        with pytest.raises(InputError, match="HTTP 403"):
            read_coadds("s3://sky/private", TILE)
    finally:
        mock.stop()


def test_wrong_credentials_are_not_taken_for_an_absent_file(server, s3_at):
    s3_at(server.url, key="a", secret="b")
    server.absent, server.denial = 403, "InvalidAccessKeyId"
    with pytest.raises(InputError, match="HTTP 403, InvalidAccessKeyId"):
        read_coadds("s3://sky", TILE)


@pytest.mark.parametrize("kind", ["s3", "http"])
def test_a_reader_who_may_not_list_finds_other_spellings_and_does_without_a_mask(
    server, coadds, s3_at, kind, tmp_path
):
    flatten_and_gzip(server.root)
    file_of(server.root, "msk").unlink()
    server.root, server.absent = server.root.parent, 403  # which moto never answers for an absent key
    s3_at(server.url)
    base = "s3://served" if kind == "s3" else f"{server.url}/served"
    for policy in (
        DownloadPolicy(),
        *[DownloadPolicy(cache=DownloadCache(tmp_path / "cache", 10**6, 0))] * 2,
    ):
        with (
            downloading(policy),
            pytest.warns(InputWarning, match="msk.fits.gz: no such file, or access denied"),
        ):
            np.testing.assert_array_equal(read_coadds(base, TILE).image, coadds.image)
    assert len(list(tmp_path.glob("cache/*/*"))) == 8
    with pytest.raises(InputError, match=r"w1-img-m.fits: no such file, or access denied"):
        read_coadds(base, OTHER)


def test_a_mask_that_is_there_but_forbidden_is_an_error(server):
    server.fault = lambda path, nth: 403 if "msk" in path else None
    with pytest.raises(InputError, match=r"msk.fits.gz: refused by the server \(HTTP 403\)"):
        read_coadds(server.url, TILE)


def test_the_layout_and_the_endings_are_remembered_from_tile_to_tile(server):
    write_coadds(server.root, simulate_coadds(OTHER, size=24)[0])
    flatten_and_gzip(server.root)
    write_coadds(server.root, simulate_coadds("1497p030", size=24)[0])
    assert requests_of(server, lambda: read_coadds(server.url, TILE))[1] > 9
    assert requests_of(server, lambda: read_coadds(server.url, OTHER))[1] == 9
    assert not read_coadds(server.url, "1497p030").warnings  # one that is kept another way is still found


@pytest.fixture
def epochs(server, coadds):
    """Epoch 1 has no W2, and 40 lies beyond any gap that a search would cross."""
    write_coadds(server.root / "fulldepth", coadds)
    for epoch in (0, 1, 4, 40):
        write_coadds(server.root / f"e{epoch:03d}", coadds)
        file_of(server.root / f"e{epoch:03d}", "msk").unlink()
    for file in server.root.glob("e001/*/*/*w2*"):
        file.unlink()
    return lambda: {each.epoch: each for each in EpochReader(server.url, TILE, DEFAULT_BANDS, None)}


def write_atlas(folder, masks):
    row = np.zeros(60, np.uint8)
    row[list(masks)] = list(masks.values())
    Table({"COADD_ID": [OTHER, TILE], "EPOCH_BITMASK": [row[::-1], row]}).write(
        folder / "time_resolved_atlas.fits"
    )


def test_the_atlas_names_the_epochs_and_their_bands(server, epochs, coadds):
    write_atlas(server.root, {0: 3, 1: 1, 4: 3, 40: 3})
    found, requests = requests_of(server, epochs)
    assert list(found) == [0, 1, 4, 40]
    assert not found[1].invvar[1].any()
    np.testing.assert_array_equal(found[40].mask, coadds.mask)
    assert requests == 1 + 28 + 1 + 3  # the atlas, the epochs' files, the mask, and the search for it


def test_without_an_atlas_an_absent_epoch_costs_a_request_for_each_band(server, epochs):
    found, requests = requests_of(server, epochs)
    assert list(found) == [0, 1, 4]
    assert requests <= 60


def test_an_epoch_that_only_the_atlas_has_gives_a_warning(server, epochs):
    write_atlas(server.root, {0: 3, 2: 3})
    reader = EpochReader(server.url, TILE, DEFAULT_BANDS, None)
    assert [each.epoch for each in reader] == [0]
    assert "e002" in reader.warnings[0] and "though the atlas lists it" in reader.warnings[0]


def test_a_damaged_atlas_is_named(server, epochs):
    (server.root / "time_resolved_atlas.fits").write_text("<html>")
    with pytest.raises(InputError, match=r"time_resolved_atlas.fits: not an atlas"):
        epochs()


def test_the_real_atlas(file_server, shared_data):
    file_server.root = shared_data / "unwise_1866p257"
    found = EpochReader(f"{file_server.url}/time_resolved", "1866p257", DEFAULT_BANDS, None)
    assert [(each.epoch, each.warnings) for each in found] == [(epoch, ()) for epoch in range(12)]
    assert len(file_server.requests) <= 12 * 8 + 15


def test_the_cache_serves_a_file_until_it_is_replaced_or_the_copy_is_damaged(server, coadds, tmp_path):
    def read():
        with downloading(DownloadPolicy(cache=DownloadCache(tmp_path / "cache", 10**6, time.time()))):
            return requests_of(server, lambda: read_coadds(server.url, TILE).image)

    assert [read()[1], read()[1]] == [9, 0]
    next(tmp_path.glob("cache/*/*")).write_bytes(b"damaged")
    assert [read()[1], read()[1]] == [1, 0]
    write_coadds(server.root, replace(coadds, image=coadds.image + 1))
    np.testing.assert_array_equal(read()[0], coadds.image + 1)


def test_a_cache_that_cannot_be_written_costs_only_downloads(server, coadds, tmp_path):
    (tmp_path / "file").touch()
    with downloading(DownloadPolicy(cache=DownloadCache(tmp_path / "file", 10**6, 0))):
        np.testing.assert_array_equal(read_coadds(server.url, TILE).image, coadds.image)


def test_a_small_cache_keeps_its_limit_and_still_serves_the_next_survey(tmp_path):
    def survey(name):
        time.sleep(0.02)  # the clock of files is coarse
        cache = DownloadCache(tmp_path, 10_000, time.time() - 0.01)
        keys = [f"{name}{number}" for number in range(30)]
        misses = [key for key in keys if cache.read(key) is None]
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(cache.keep, misses, [bytes(1000)] * 30))
        assert sum(file.stat().st_size for file in tmp_path.glob("*/*.download")) <= 10_000
        return 30 - len(misses)

    (tmp_path / "ab").mkdir()
    (tmp_path / "ab/mine").write_bytes(bytes(50_000))
    assert [survey(name) for name in ("neo9", "neo9", "neo9", "neo11", "neo11")] == [0, 10, 10, 0, 10]
    assert (tmp_path / "ab/mine").exists()
