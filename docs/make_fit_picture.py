"""Draw the README's picture: the fit of the real unWISE cutout around the galaxy AGC 14.

python docs/make_fit_picture.py agc14.tar.gz
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from flows.cli import main

PICTURE = Path(__file__).with_name("images") / "fit.png"

with TemporaryDirectory() as scratch:
    if status := main(
        ["tile", "--coadds", sys.argv[1], "--out", f"{scratch}/fit.fits", "--picture", str(PICTURE)]
    ):
        sys.exit(status)
both = Image.open(PICTURE).convert("RGB")
w1 = both.crop((0, 0, both.width, both.height * 49 // 100))  # above the titles of W2
w1.resize((w1.width * 2 // 3, w1.height * 2 // 3), Image.Resampling.LANCZOS).save(PICTURE, optimize=True)
