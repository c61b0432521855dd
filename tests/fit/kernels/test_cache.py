"""A small package of kernels, edited and run again as if by a new process."""

import importlib
import os
import subprocess
import sys

import llvmlite.binding
import pytest
from numba.core import config

from crowdsource_core.fit.kernels import cache, locks

IMPORTS = "from crowdsource_core.fit.kernels.simd import inlined, kernel, total, zeros8\n"
SOURCES = {
    "__init__": "",
    "constants": """
from typing import NamedTuple
import numpy as np
SCALE = 2
OFFSET = 0
TABLE = np.array([0, 0])
UNUSED = 1
class Pair(NamedTuple):
    low: int
    high: int
""",
    "inner": f"""{IMPORTS}
from . import constants
from .constants import SCALE, TABLE
@inlined
def scaled(x, more=0):
    return SCALE * x + constants.OFFSET + TABLE[1] + more + total(zeros8())
""",
    "outer": f"""{IMPORTS}
from .constants import Pair
from .inner import scaled
@kernel
def outer(pair):
    return scaled(pair.low)
def run(low=10):
    return outer(Pair(low=low, high=20 * low))
""",
}


class Package:
    def __init__(self, folder):
        self.folder = folder / "toy"
        self.folder.mkdir()
        for name, source in SOURCES.items():
            (self.folder / f"{name}.py").write_text(source)

    def edit(self, name, old, new):
        file = self.folder / f"{name}.py"
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
        cache._package_digest.cache_clear()

    def load(self):
        self.forget()
        return importlib.import_module("toy.outer")

    def run(self):
        """The result, and whether the kernel came from the cache."""
        module = self.load()
        return module.run(), bool(module.outer.stats.cache_hits)

    def start(self, low=10, **variables):
        script = f"from toy.outer import *; print(run({low}), bool(outer.stats.cache_hits))"
        variables = {**os.environ, "NUMBA_CACHE_DIR": config.CACHE_DIR, **variables}
        command = [sys.executable, "-B", "-c", script]
        return subprocess.Popen(
            command,
            cwd=self.folder.parent,
            env=variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )


def said(process):
    return process.communicate()[0].strip()


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    config.reload_config()
    yield (package := Package(tmp_path))
    package.forget()
    monkeypatch.undo()
    config.reload_config()


def test_a_new_process_runs_a_called_kernel_as_it_now_is(toy):
    assert said(toy.start()) == "20.0 False"
    toy.edit("inner", "SCALE * x", "SCALE * x * x")
    assert said(toy.start()) == "200.0 False"


@pytest.mark.parametrize(
    ("file", "old", "new", "result"),
    [
        ("inner", "SCALE * x", "SCALE + x", 12),
        ("inner", "more=0", "more=1", 21),
        ("constants", "SCALE = 2", "SCALE = 3", 30),
        ("constants", "OFFSET = 0", "OFFSET = 5", 25),
        ("constants", "[0, 0]", "[0, 7]", 27),
        ("constants", "low: int\n    high: int", "high: int\n    low: int", 20),
    ],
)
def test_a_change_to_anything_compiled_in_is_seen(toy, file, old, new, result):
    assert toy.run() == (20, False)
    toy.edit(file, old, new)
    assert toy.run() == (result, False)


def test_a_loaded_kernel_imports_no_compiler_and_still_raises_and_prints(toy):
    body = "    print('low', pair.low)\n    if pair.low < 0:\n        raise ValueError(pair.low)\n"
    toy.edit("outer", "    return scaled(pair.low)", body + "    return np.flatnonzero(np.arange(4)).sum()")
    toy.edit("outer", "@kernel", "import numpy as np, sys\n@kernel")
    toy.edit("outer", "high=20 * low))", "high=20 * low)), 'scipy.linalg' in sys.modules")
    assert said(toy.start()) == "low 10\n(6, True) False"
    assert said(toy.start()) == "low 10\n(6, False) True"
    assert toy.start(low=-3).communicate()[1].endswith("ValueError: -3\n")


def test_other_changes_compile_nothing(toy):
    toy.run()
    toy.edit("constants", "UNUSED = 1", "UNUSED = 2")
    toy.edit("inner", "@inlined", "def plain():\n    pass\n@inlined")
    assert toy.run() == (20, True)


def test_an_overload_depends_on_its_whole_package(toy):
    overload = "def stub(x): ...\n@overload(stub)\ndef _(x):\n    return lambda x: x + 1\n"
    toy.edit("inner", "@inlined", f"from numba.extending import overload\n{overload}@inlined")
    toy.edit("inner", "SCALE * x", "SCALE * stub(x)")
    assert [toy.run(), toy.run()] == [(22, False), (22, True)]
    toy.edit("inner", "x + 1", "x + 2")
    assert toy.run() == (24, False)


def test_an_edit_under_a_running_process_leaves_no_stale_code(toy):
    running = toy.load()
    toy.edit("constants", "SCALE = 2", "SCALE = 3")
    assert running.run() == 20
    assert toy.run() == (30, False)


@pytest.mark.slow
def test_workers_that_start_cold_together_compile_each_kernel_once(toy):
    lows = [1, 2.5, 1, 2.5]  # two signatures
    outputs, errors = zip(*(each.communicate() for each in [toy.start(low) for low in lows]), strict=True)
    assert sorted(map(str.strip, outputs)) == ["2.0 False", "2.0 True", "5.0 False", "5.0 True"]
    assert "".join(errors).count("Compiling the fit") == 1
    assert [said(toy.start(low)) for low in lows[:2]] == ["2.0 True", "5.0 True"]


def test_a_process_that_froze_with_the_lock_is_not_waited_for_long(toy, tmp_path, monkeypatch):
    toy.run()
    (file,) = tmp_path.rglob("outer-*.nbc")
    file.unlink()
    monkeypatch.setattr(locks, "PATIENCE", 0.2)
    with locks.lock_kernel([file.parent], file.name):
        assert toy.run() == (20, False)


def test_another_cpu_has_its_own_code(toy):
    if llvmlite.binding.get_host_cpu_name() == "generic":
        pytest.skip("this CPU is the generic one")
    toy.run()
    assert said(toy.start(NUMBA_CPU_NAME="generic")) == "20.0 False"
    assert toy.run() == (20, True)


def test_a_damaged_file_is_replaced(toy, tmp_path):
    toy.run()
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:-100] + bytes(100))
    assert [toy.run(), toy.run()] == [(20, False), (20, True)]


@pytest.mark.parametrize("has_home", [True, False])
def test_an_install_that_cannot_be_written_uses_the_home_or_does_without(
    toy, tmp_path, monkeypatch, has_home
):
    (blocked := tmp_path / "file").touch()  # nobody can make a folder in it, not even root
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    config.reload_config()
    monkeypatch.setattr(cache, "_HERE", blocked)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path if has_home else blocked))
    assert [toy.run(), toy.run()] == [(20, False), (20, has_home)]


def test_the_files_longest_unused_make_way(toy, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_FILES", 4)
    toy.run()
    for scale in (3, 4):
        toy.edit("constants", "SCALE = 2", f"SCALE = {scale}")
        toy.run()
        toy.edit("constants", f"SCALE = {scale}", "SCALE = 2")
        for file in tmp_path.rglob("*.nbc"):
            os.utime(file, (0, 0))
        toy.load().scaled(10)
        assert toy.run() == (20, True)
    assert len(list(tmp_path.rglob("*.nbc"))) == 4
