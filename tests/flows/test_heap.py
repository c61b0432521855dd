import platform
import subprocess
import sys

import pytest

HOLES = """
import sys, psutil
from flows.tiles.heap import release_freed_memory
blocks = [bytes([1]) * 100_000 for _ in range(1000)]
kept = blocks[::50]
del blocks
before = psutil.Process().memory_info().rss
release_freed_memory(float(sys.argv[1]) * before)
print(before - psutil.Process().memory_info().rss)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is asked")
def test_the_holes_of_the_heap_go_back_to_the_system_only_once_it_has_grown():
    grown, modest = (int(subprocess.check_output([sys.executable, "-c", HOLES, by])) for by in ("0.9", "1.1"))
    assert grown > 80e6
    assert modest < 1e6
