import platform
import re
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
TOUCHING = """
import threading, numpy as np, psutil
from crowdsource_core.heap import keeping_freed_images, touching_kept_heap
def size(): return psutil.Process().memory_info().rss / 2**20
start = size()
with keeping_freed_images():
    with touching_kept_heap():
        counted = np.arange(2**21)
        while threading.active_count() > 1:
            assert (counted == np.arange(2**21)).all()
    touched = size()
    images = [np.ones(2**21, np.uint8) for _ in range(40)]
    filled = size()
    with touching_kept_heap():
        pass
print(touched - start, filled - touched, threading.active_count())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc's heap that is held")
def test_freed_images_are_kept_for_the_fit_and_then_given_back():
    output = subprocess.check_output([sys.executable, "-c", REUSE], env={})  # with glibc's own limits
    empty, kept, after = map(float, output.split())
    assert empty < 20
    assert kept > 95
    assert after < 20


@pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc" or [*map(int, re.findall(r"\d+", platform.release())[:2])] < [5, 14],
    reason="it takes glibc's heap and Linux 5.14",
)
def test_the_touched_pages_are_those_that_later_images_use_and_no_thread_is_left_to_prevent_a_fork():
    output = subprocess.check_output([sys.executable, "-c", TOUCHING], env={})
    touched, added, threads = map(float, output.split())
    assert 100 < touched < 140
    assert added < 20
    assert threads == 1
