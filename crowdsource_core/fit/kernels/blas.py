"""The threads of the linear algebra library."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The matrices are small: more threads would only spin, and make results depend on their number."""
    with threadpool_limits(1, "blas"):
        yield
