import platform
import subprocess
import sys

import pytest

REUSE = """
import numpy as np, psutil
from crowdsource_core.heap import keeping_freed_images
def size(): return psutil.Process().memory_info().rss
start = size()
with keeping_freed_images():
    empty = size()
    images = [np.ones(2**21, np.uint8) for _ in range(50)]
    del images
    kept = size()
print(*((each - start) / 2**20 for each in (empty, kept, size())))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc's heap that is held")
def test_freed_images_are_kept_for_the_fit_and_then_given_back():
    output = subprocess.check_output([sys.executable, "-c", REUSE], env={})  # with glibc's own limits
    empty, kept, after = map(float, output.split())
    assert empty < 20
    assert kept > 95
    assert after < 20
