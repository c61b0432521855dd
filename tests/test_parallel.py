"""Forking needs a process with no other threads, so each test starts one."""

import signal
import subprocess
import sys

import psutil
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
START = """
import multiprocessing, os, signal, time
from crowdsource_core.parallel import delegating, each_on_cores, forking, map_on_cores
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


def test_a_deputy_loads_before_its_call_and_runs_ahead_of_its_reader():
    script = """
steps = multiprocessing.Semaphore(0)
def count(stop):
    yield from (bytes(2**20) for _ in range(stop))  # more than a pipe holds
    steps.release()
with forking(), delegating(lambda: steps.release() or count, 2) as call:
    print(steps.acquire(timeout=60))
    results = call(3)
    print(steps.acquire(timeout=60), len(list(results)))
"""
    assert python(script).communicate() == ("True\nTrue 3\n", "")


@pytest.mark.parametrize(("cores", "is_apart"), [(1, False), (2, True)])
@pytest.mark.parametrize("largest_file", [-1, 0, 50_000])
def test_a_deputy_gets_its_arrays_whole_and_writable(cores, is_apart, largest_file):
    script = f"""
import numpy as np, resource
resource.setrlimit(resource.RLIMIT_FSIZE, ({largest_file}, -1))
block = np.arange(9999.0).reshape(99, 101)
arrays = np.ones(3, bool), block[:0], block[:5], block, block.T, block[::2], np.arange(7, dtype="i2")
def echo(*arrays):
    yield os.getpid() != me and all(each.flags.writeable and each.flags.aligned for each in arrays)
    yield from arrays
with forking(), delegating(lambda: echo, {cores}) as call:
    is_apart, *copies = call(*arrays)
print(is_apart, all(a.dtype == b.dtype and np.array_equal(a, b) for a, b in zip(arrays, copies, strict=True)))
"""
    assert python(script).communicate() == (f"{is_apart} True\n", "")


@pytest.mark.parametrize("ends_first", [True, False])
def test_a_deputy_that_cannot_load_tells_why(ends_first):
    script = f"""
def load():
    meeting.wait()
    raise ImportError("the cause")
with forking(), delegating(load, 2) as call:
    results = None if {ends_first} else call()
    meeting.wait()
    for child in multiprocessing.active_children(): child.join()
    list(results or call())
"""
    assert python(script).communicate()[1].strip().splitlines()[-1] == "ImportError: the cause"


@pytest.mark.parametrize(
    ("victim", "fate"), [(0, signal.SIGKILL), (0, signal.SIGINT), (1, signal.SIGKILL), (2, signal.SIGKILL)]
)
def test_a_deputy_may_fork_and_the_end_of_any_process_ends_them_all(victim, fate):
    script = """
def work(_):
    meeting.wait()
    os.write(1, b"\\n")
    time.sleep(300 * (os.getppid() != me))
def fit():
    yield from map_on_cores(work, range(2), 2)
with forking(), delegating(lambda: fit, 2) as call:
    list(call())
"""
    with python(script) as parent:
        assert [parent.stdout.readline() for _ in range(2)] == ["\n"] * 2
        family = [psutil.Process(parent.pid), *psutil.Process(parent.pid).children(recursive=True)]
        assert len(family) == 3
        family[victim].send_signal(fate)
        output, errors = parent.communicate(timeout=60)  # the pipes stay open while any of them lives
    assert not output and ("a process of the fit was killed" in errors) == bool(victim)
