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
import multiprocessing, os, signal, time
from crowdsource_core.parallel import each_on_cores, forking, map_on_cores, side_by_side
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits none
me, meeting = os.getpid(), multiprocessing.Barrier(2, timeout=60)
def is_child():
    meeting.wait()  # so that each of two workers gets one item
    return os.getpid() != me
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
    show = "print(sorted(map_on_cores(lambda _: is_child(), [1, 2], 2)))"
    output = python(f"{show}\nwith forking(): {show}").communicate()[0]
    assert output.splitlines() == ["[False, False]", "[False, True]"]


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


def test_a_child_works_on_while_its_parent_is_busy_with_something_else():
    script = """
done = multiprocessing.Semaphore(0)
with forking(), each_on_cores(lambda _: done.release() or bytes(200_000), range(3), 2) as results:
    print([done.acquire(timeout=60) for _ in range(3)], len(list(results)))
"""
    assert python(script).communicate()[0] == "[True, True, True] 3\n"


def test_the_error_of_a_child_keeps_its_kind_and_its_place():
    script = "def fit(_): return 1 / (not is_child())\nwith forking(): map_on_cores(fit, [1, 2], 2)"
    errors = python(script).communicate()[1]
    assert errors.strip().endswith("ZeroDivisionError: division by zero") and ", in fit\n" in errors


@pytest.mark.parametrize("body", ["self.extra = lambda: more; self.args = why, more", "self.args = (why,)"])
def test_the_error_of_a_child_is_told_even_if_no_pickle_can_carry_it(body):
    script = f"""
class Odd(Exception):
    def __init__(self, why, more): {body}
def fit(_):
    if is_child(): raise Odd("the cause", 1)
with forking(): map_on_cores(fit, [1, 2], 2)
"""
    errors = python(script).communicate()[1]
    (told,) = (line for line in errors.splitlines() if line.startswith("RuntimeError: Odd: "))
    assert "the cause" in told and ", in fit\n" in errors


def test_a_child_that_is_killed_is_an_error():
    script = "with forking(): map_on_cores(lambda _: is_child() and os.kill(os.getpid(), 9), [1, 2], 2)"
    errors = python(script).communicate()[1]
    assert errors.splitlines()[-1].startswith("MemoryError: a process of the fit was killed")


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGINT], ids=["killed", "interrupted"])
def test_children_end_with_their_parent(fate):
    script = "with forking(): map_on_cores(lambda _: (os.write(1, b'\\n'), time.sleep(300)), range(9), 3)"
    with python(script) as parent:
        assert [parent.stdout.readline() for _ in range(3)] == ["\n"] * 3
        assert len(psutil.Process(parent.pid).children()) == 2
        parent.send_signal(fate)
        assert parent.communicate(timeout=60)[0] == ""  # the pipe stays open while any child lives


def test_an_error_of_the_parent_does_not_wait_for_a_child():
    """Ctrl-C within a kernel comes out as such an error."""
    script = """
started = multiprocessing.Event()
def fit(_):
    if os.getpid() != me:
        started.set()
        time.sleep(300)
    1 / 0
with forking(), each_on_cores(fit, range(9), 2) as results:
    started.wait(60)  # so the child has the first item
    list(results)
"""
    with python(script) as parent:
        assert parent.communicate(timeout=60)[1].splitlines()[-1].startswith("ZeroDivisionError")


def test_a_child_leaves_ctrl_c_to_its_parent_from_the_start():
    script = """
os.register_at_fork(after_in_child=lambda: os.kill(os.getpid(), signal.SIGINT))
with forking(): print(sorted(map_on_cores(lambda _: is_child(), [1, 2], 2)))
"""
    assert python(script).communicate() == ("[False, True]\n", "")
