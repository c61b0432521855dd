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
WAKING = """
import psutil, threading, time
from crowdsource_core.heap import waking_memory
def used(): return psutil.Process().memory_info().rss / 2**20
def touched(): return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**10
start = used()
with waking_memory():
    while threading.active_count() > 1:
        time.sleep(0.01)
with waking_memory():
    pass
print(touched() - start, used() - start, threading.active_count())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc's heap that is held")
def test_freed_images_are_kept_for_the_fit_and_then_given_back():
    output = subprocess.check_output([sys.executable, "-c", REUSE], env={})  # with glibc's own limits
    empty, kept, after = map(float, output.split())
    assert empty < 20
    assert kept > 95
    assert after < 20


@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
def test_woken_memory_is_given_back_and_leaves_no_thread_to_prevent_a_fork():
    touched, kept, threads = map(
        float, subprocess.check_output([sys.executable, "-c", WAKING], env={}).split()
    )
    assert touched > 120
    assert kept < 10
    assert threads == 1
