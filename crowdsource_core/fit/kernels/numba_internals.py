"""All that we use of numba beyond its public interface. A new release of numba may break this."""

from typing import Any

import numba
from numba.core import cgutils, codegen, compiler, serialize
from numba.core.caching import NullCache
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

__all__ = ["Dispatcher", "NullCache", "cgutils"]

config: Any = numba.config  # it makes its attributes as it runs, which would upset mypy
CPU_FEATURES: str = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES


def use_cache(kernel: Any, cache: NullCache) -> None:
    kernel._cache = cache


def reference_counting(is_on: bool) -> dict[str, bool]:
    """The option of `njit` that says whether a kernel may make arrays."""
    return {"_nrt": is_on}


def dumped(compiled: Any) -> bytes | None:
    """A compiled kernel as bytes, unless it holds addresses of this process."""
    if compiled.lifted or compiled.library.has_dynamic_globals:
        return None
    *parts, environments = compiled._reduce()
    # To rebuild the environments that hold nothing, numba would import SciPy.
    return serialize.dumps((*parts, [each for each in environments if each.consts]))


def loaded(context: Any, content: bytes) -> Any:
    rtsys.initialize(context)  # all that loading needs of `context.refresh`, which takes 0.3 s more
    return compiler.CompileResult._rebuild(context, *serialize.loads(content))
