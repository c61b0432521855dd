"""Forking needs a process with no other threads, so each test starts one."""

import signal
import subprocess
import sys

import psutil
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
START = """
import multiprocessing, os, signal, time
from crowdsource_core.parallel import forking, map_on_cores
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits none
me, meeting = os.getpid(), multiprocessing.Barrier(2, timeout=60)
def is_child():
    meeting.wait()  # so that each of two workers gets one item
    return os.getpid() != me
"""


def python(script):
    command = [sys.executable, "-c", START + script]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_only_a_program_that_allows_it_is_forked():
    show = "print(sorted(map_on_cores(lambda _: is_child(), [1, 2], 2)))"
    output = python(f"{show}\nwith forking(): {show}").communicate()[0]
    assert output.splitlines() == ["[False, False]", "[True, True]"]


@pytest.mark.parametrize("cores", [2, 5])
def test_each_item_is_fitted_once_and_the_results_come_in_order(cores):
    script = f"""
def fit(item):
    os.write(2, b"%d " % item)
    time.sleep(item % 3 / 200)
    return bytes([item]) * 200_000  # more than a pipe holds
with forking():
    print([set(result) for result in map_on_cores(fit, range(40), {cores})])
"""
    output, fitted = python(script).communicate()
    assert output == f"{[{item} for item in range(40)]}\n"
    assert sorted(map(int, fitted.split())) == list(range(40))


def test_the_error_of_a_child_keeps_its_kind_and_its_place():
    script = "def fit(_): return 1 / (not is_child())\nwith forking(): map_on_cores(fit, [1, 2], 2)"
    errors = python(script).communicate()[1]
    assert errors.strip().endswith("ZeroDivisionError: division by zero") and ", in fit\n" in errors


def test_a_child_that_is_killed_is_an_error():
    script = "with forking(): map_on_cores(lambda _: is_child() and os.kill(os.getpid(), 9), [1, 2], 2)"
    errors = python(script).communicate()[1]
    assert errors.splitlines()[-1].startswith("MemoryError: a process of the fit was killed")


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGINT], ids=["killed", "interrupted"])
def test_children_end_with_their_parent(fate):
    script = "with forking(): map_on_cores(lambda _: (os.write(1, b'\\n'), time.sleep(300)), range(9), 3)"
    with python(script) as parent:
        assert [parent.stdout.readline() for _ in range(3)] == ["\n"] * 3
        assert len(psutil.Process(parent.pid).children()) == 3
        parent.send_signal(fate)
        assert parent.communicate(timeout=60)[0] == ""  # the pipe stays open while any child lives


def test_an_error_does_not_wait_for_the_other_children():
    script = """
def fit(item):
    meeting.wait()
    time.sleep(300 * item) or 1 / 0
with forking(): map_on_cores(fit, range(9), 2)
"""
    with python(script) as parent:
        assert parent.communicate(timeout=60)[1].splitlines()[-1].startswith("ZeroDivisionError")


def test_a_child_leaves_ctrl_c_to_its_parent_from_the_start():
    script = """
os.register_at_fork(after_in_child=lambda: os.kill(os.getpid(), signal.SIGINT))
with forking(): print(sorted(map_on_cores(lambda _: is_child(), [1, 2], 2)))
"""
    assert python(script).communicate() == ("[True, True]\n", "")


def test_a_child_that_dies_while_it_hands_over_a_result_is_an_error():
    script = """
import threading
class Fatal:
    def __reduce__(self):
        threading.Timer(0.005, os.kill, (os.getpid(), 9)).start()
        return int, ()
with forking(): map_on_cores(lambda _: [bytes(50_000_000), Fatal()], range(12), 2)
"""
    with python(script) as parent:
        assert parent.communicate(timeout=60)[1].splitlines()[-1].startswith("MemoryError: a process")
