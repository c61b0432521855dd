"""Forking needs a process with no other threads, so each test starts one."""

import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest

from crowdsource_core.parallel import side_by_side

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
START = """
import os, signal, time
from crowdsource_core.parallel import each_on_cores, forking, map_on_cores, side_by_side
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits none
me = os.getpid()
"""


def python(script):
    command = [sys.executable, "-c", START + script]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_two_tasks_run_side_by_side_only_with_a_spare_core():
    assert side_by_side(threading.get_ident, threading.get_ident, 1) == (threading.get_ident(),) * 2
    meeting = threading.Barrier(2, timeout=60)
    assert sorted(side_by_side(meeting.wait, meeting.wait, 2)) == [0, 1]


def test_an_error_on_either_side_is_raised_and_leaves_no_thread_to_prevent_a_fork():
    before = set(threading.enumerate())
    failing, slow = lambda: 1 / 0, lambda: time.sleep(0.1)
    for tasks in ((failing, slow), (slow, failing)):
        with pytest.raises(ZeroDivisionError):
            side_by_side(*tasks, 2)
        assert set(threading.enumerate()) <= before


def test_ctrl_c_does_not_wait_for_a_download_in_the_thread():
    with python("side_by_side(lambda: (print(flush=True), time.sleep(300)), int, 2)") as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1].splitlines()[-1] == "KeyboardInterrupt"


def test_only_a_program_that_allows_it_is_forked():
    show = "print(map_on_cores(lambda item: (item, os.getpid() == me), [1, 2], 2))"
    output = python(f"{show}\nwith forking(): {show}").communicate()[0]
    assert output.splitlines() == ["[(1, True), (2, True)]", "[(1, False), (2, False)]"]


def test_the_parent_works_while_its_children_do():
    script = """
from multiprocessing import Event
seen = Event()
with forking():
    for result in each_on_cores(lambda item: item == 1 or seen.wait(60), [1, 2], 2):
        seen.set()
        print(result)
"""
    assert python(script).communicate()[0] == "True\nTrue\n"


def test_a_child_that_is_killed_is_an_error():
    errors = python(
        "with forking(): map_on_cores(lambda _: os.kill(os.getpid(), 9), [1, 2], 2)"
    ).communicate()[1]
    assert errors.splitlines()[-1].startswith("MemoryError: a process of the fit was killed")


def test_children_end_with_a_parent_that_is_killed():
    with python(
        "with forking(): map_on_cores(lambda _: (print(flush=True), time.sleep(300)), [1, 2], 2)"
    ) as parent:
        assert [parent.stdout.readline(), parent.stdout.readline()] == ["\n", "\n"]
        assert len(psutil.Process(parent.pid).children()) == 2
        parent.send_signal(signal.SIGKILL)
        assert parent.communicate(timeout=60)[0] == ""  # the pipe stays open while any child lives
