"""Compiled kernels on disk, each in a file named by a hash of all that went into it.

Numba's own cache misses a change to a kernel that is called, or to a constant from another file, and workers
that start together overwrite each other's entries in its index. Here there is no index.
"""

import hashlib
import os
import secrets
import sys
from contextlib import suppress
from enum import EnumType
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import types

from crowdsource_core import __version__

from .locks import lock_kernel, tell_once
from .numba_internals import Dispatcher, NullCache, config, dumped, loaded

MOST_FILES = 1000  # a fit makes about 50 for each kind of CPU
_HERE = Path(__file__).parent
_LIBRARIES = {"numba", "numpy", "llvmlite", *sys.stdlib_module_names}
_VECTORS = f"{__package__}.simd"
# Its overloaded operators are reached by no name, so every kernel depends on the whole file.
_MACHINERY = [
    hashlib.sha256((_HERE / name).read_bytes()).hexdigest()
    for name in ("simd.py", "cache.py", "numba_internals.py")
]
_CODE_PARTS = ("co_code", "co_consts", "co_names", "co_varnames", "co_argcount", "co_exceptiontable")
_PLAIN = {str, bytes, int, float, bool, type(None)}
_first_digests: dict[Any, str] = {}


class KernelCache(NullCache):
    """Takes the place of a dispatcher's cache."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self._lock: Any = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._file_name(signature, context.codegen())
        if not (content := _stored(name)):
            self._unlock()
            self._lock = lock_kernel(_folders(), name)
            content = _stored(name)
        if not content:
            tell_once(_folders(), _digest(__version__, numba.__version__, context.codegen().magic_tuple()))
            return None
        self._unlock()
        return loaded(context, content)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if content := dumped(compiled):
                _store(self._file_name(signature, compiled.codegen), content)
        finally:
            self._unlock()

    def _unlock(self) -> None:
        if self._lock:
            with suppress(OSError):
                Path(self._lock.lock_file).unlink()
            self._lock.release()
            self._lock = None

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        options = config.OPT, config.BOUNDSCHECK, config.LOOP_VECTORIZE, config.SLP_VECTORIZE
        code, cpu = _describe((self._kernel, signature)), codegen.magic_tuple()
        return f"{self._kernel.__name__}-{_digest(code, cpu, _MACHINERY, versions, options)}.nbc"


def _describe(value: Any, names: frozenset[str] = frozenset(), within: tuple[int, ...] = ()) -> Any:
    """Plain data that change whenever code compiled against `value` would.

    They come from the objects in memory, so editing a file under a running process misleads nothing. `names`
    are those that the kernel uses, and `within` is the way here, which ends a recursion.
    """
    if type(value) in _PLAIN:  # most are
        return repr(value)
    if id(value) in within:
        return "again", within[::-1].index(id(value))
    within = *within, id(value)

    def each(values: Any) -> list[Any]:
        return [_describe(item, names, within) for item in values]

    if isinstance(value, Dispatcher) or hasattr(value, "jit_options"):
        return _describe_kernel(value, within)
    if isinstance(value, CodeType):
        return each(getattr(value, part) for part in _CODE_PARTS)
    if isinstance(value, np.ndarray | np.generic):
        return str(value.dtype), value.shape, value.strides, _digest(value.tobytes())
    if isinstance(value, tuple):
        return getattr(value, "_fields", None), each(value)
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, types.BaseTuple):  # its name leaves out the names of its fields
        return str(value), getattr(value, "fields", None), each(value)
    if isinstance(value, types.Dispatcher):
        return each([value.dispatcher])
    if isinstance(value, int | float | complex | str | bytes | types.Type):
        return repr(value)
    if isinstance(value, EnumType):
        return repr(list(value))
    if isinstance(value, type) and hasattr(value, "_fields"):
        return value.__qualname__, value._fields, each(getattr(value, "_field_defaults", {}).values())
    if isinstance(value, ModuleType):
        used = [] if _is_library(value.__name__) else sorted(names & vars(value).keys())
        return value.__name__, used, each(vars(value)[name] for name in used)
    return _describe_opaque(value)


def _describe_kernel(kernel: Any, within: tuple[int, ...]) -> tuple[str, str]:
    is_part = not isinstance(kernel, Dispatcher)
    function = kernel if is_part else kernel.py_func
    names = _names_in(function.__code__)
    used = sorted(names & function.__globals__.keys())
    frozen = (
        function.__code__,
        function.__defaults__,
        tuple(cell.cell_contents for cell in function.__closure__ or ()),
        tuple(function.__globals__[name] for name in used),
    )
    options = sorted((kernel.jit_options if is_part else kernel.targetoptions).items())
    digest = _digest(
        function.__module__, function.__qualname__, options, used, _describe(frozen, names, within)
    )
    # If a constant was replaced since, code compiled with the old one may still be in use.
    return _first_digests.setdefault(kernel, digest), digest


def _describe_opaque(value: Any) -> Any:
    """What cannot be followed, such as an overload, may depend on anything in its package."""
    home = getattr(value, "__module__", None) or type(value).__module__
    if home == _VECTORS:
        return [name for name, each in vars(sys.modules[home]).items() if each is value]
    if _is_library(home):
        return repr(value) if not hasattr(value, "__name__") else (home, value.__name__)
    return home, getattr(value, "__qualname__", None) or repr(value), _package_digest(home.partition(".")[0])


def _names_in(code: CodeType) -> frozenset[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(code.co_names).union(*inner)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


@cache
def _package_digest(package: str) -> str:
    if not (source := getattr(sys.modules.get(package), "__file__", None)):
        return secrets.token_hex()
    path = Path(source)
    files = sorted(path.parent.rglob("*.py")) if path.stem == "__init__" else [path]
    return _digest(*(file.read_bytes() for file in files))


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _folders() -> list[Path]:
    """The cache's folders. All are read, so an install can come compiled; the first that can is written."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "crowdsource-kernels")]
    folders = [_HERE / "__pycache__/compiled"]
    with suppress(RuntimeError):  # the user has no home
        folders.append(
            Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "crowdsource-kernels")
        )
    return folders


def _stored(name: str) -> bytes | None:
    return next(filter(None, (_read(folder / name) for folder in _folders())), None)


def _store(name: str, content: bytes) -> None:
    for folder in _folders():
        with suppress(OSError):
            _write(folder / name, content)
            _prune(folder)
            return


def _read(path: Path) -> bytes | None:
    """The content of a cached file, or None if it is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # marks it as in use
    checksum, content = stored[:32], stored[32:]
    return content if hashlib.sha256(content).digest() == checksum else None


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{secrets.token_hex(8)}.partial.nbc")
    try:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _prune(folder: Path) -> None:
    """Drop the files longest unused. Another worker may be doing the same."""
    files = list(folder.glob("*.nbc"))
    if len(files) > MOST_FILES:
        with suppress(OSError):
            for file in sorted(files, key=lambda file: file.stat().st_mtime)[:-MOST_FILES]:
                file.unlink(missing_ok=True)
