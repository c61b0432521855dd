import importlib
import pkgutil

from numba.extending import is_jitted

import crowdsource_core.fit


def test_every_kernel_that_another_calls_is_inlined():
    """Or else the process that compiles it gives other last digits than those that load it."""
    modules = pkgutil.walk_packages(crowdsource_core.fit.__path__, "crowdsource_core.fit.")
    values = (value for module in modules for value in vars(importlib.import_module(module.name)).values())
    callers = [value.py_func for value in values if is_jitted(value)]
    named = (caller.__globals__.get(name) for caller in callers for name in caller.__code__.co_names)
    called = [value for value in named if is_jitted(value)]
    assert len(called) > 10
    assert [kernel.__name__ for kernel in called if not kernel.targetoptions["forceinline"]] == []
