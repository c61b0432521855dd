import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

from crowdsource_core.errors import InputError
from crowdsource_core.io import fits_image
from crowdsource_core.io.fits_image import decode_image, encode_image, read_image

PIXELS = np.random.default_rng(0).normal(size=(40, 50)).astype(np.float32)
FILE = encode_image(PIXELS, fits.Header(), gzipped=False)
COMPRESSIONS = {"plain": bytes, "gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress}


@pytest.mark.parametrize("compress", COMPRESSIONS.values(), ids=COMPRESSIONS)
class TestEachCompression:
    def test_it_is_known_by_its_content(self, compress):
        np.testing.assert_array_equal(decode_image("f", compress(FILE)).pixels, PIXELS)

    @pytest.mark.parametrize("piece", [1000, 3000, PIXELS.nbytes])
    def test_an_image_is_whole_however_many_pieces_it_takes(self, compress, piece, monkeypatch):
        monkeypatch.setattr(fits_image, "_PIECE", piece)
        np.testing.assert_array_equal(decode_image("f", compress(FILE)).pixels, PIXELS)

    def test_a_file_cut_short_is_named(self, compress):
        with pytest.raises(InputError, match=r"^f: truncated \(.*\)$"):
            decode_image("f", compress(FILE)[:4000])

    @pytest.mark.parametrize(("side", "cause"), [(10**6, "too large"), (20_000, "truncated")])
    def test_a_claim_of_a_huge_image_allocates_nothing(self, compress, side, cause, bare_header):
        content = compress(bare_header(side, side))
        tracemalloc.start()
        try:
            with pytest.raises(InputError, match=f"^f: {cause}"):
                decode_image("f", content)
            assert tracemalloc.get_traced_memory()[1] < 10**8
        finally:
            tracemalloc.stop()


def test_corrupt_bzip2_is_named():
    content = bytearray(bz2.compress(FILE))
    content[10] ^= 0xFF  # the block's checksum
    with pytest.raises(InputError, match=r"^f: corrupt bzip2 data \(.*\)$"):
        decode_image("f", bytes(content))


def test_a_file_that_ends_before_the_wanted_hdu_is_truncated(tmp_path):
    (path := tmp_path / "f").write_bytes(FILE[:4000])
    with pytest.raises(InputError, match=r"truncated \(it ends within HDU 0\)"):
        read_image(path, 1)


@pytest.mark.parametrize("frame", ["000094-1-0012", "002583-2-0136"])
def test_an_sdss_frame_reads_as_it_does_in_astropy(shared_data, frame):
    path = shared_data / f"sdss/frame-r-{frame}.fits.bz2"
    image, (pixels, header) = read_image(path), fits.getdata(path, header=True)
    np.testing.assert_array_equal(image.pixels, pixels)
    assert (image.header["BUNIT"], image.header["CRVAL1"]) == (header["BUNIT"], header["CRVAL1"])
