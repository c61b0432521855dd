"""A forked process that gets ready for one call while its parent makes the arguments."""

import mmap
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from .forks import child_sending, received
from .heap import trim_heap

T = TypeVar("T")
Parcel = tuple[bytes, list[slice]]
"""A pickle, and where its arrays lie in shared memory."""


@contextmanager
def deputy(load: Callable[[], Callable[..., Iterator[T]]]) -> Iterator[Callable[..., Iterator[T]]]:
    """The child loads a generator at once, and runs it ahead of its reader as soon as it is called."""
    with os.fdopen(os.memfd_create("arguments"), "r+b") as shared:

        def results(pipe: Connection) -> Iterator[T]:
            generator = load()
            yield from generator(*_unpacked(pipe.recv(), shared.fileno()))

        with child_sending(results) as pipe:

            def call(*arguments: Any) -> Iterator[T]:
                trim_heap()  # a virtual machine may take 2 ms a MB for any pages but those just freed
                # If the child has ended, its last word tells why.
                with shared, suppress(ConnectionError):
                    pipe.send(_packed(arguments, shared.fileno()))
                return _awaited(pipe)

            yield call


def _awaited(pipe: Connection) -> Iterator[Any]:
    trim_heap()  # by now the caller can have freed the arguments
    while (result := received([pipe], timeout=None)) is not None:
        yield result


def _packed(value: Any, shared: int) -> Parcel:
    """A pipe would take as long to carry a tile as the reading did."""
    places = [slice(0)]

    def stays_in_pickle(array: pickle.PickleBuffer) -> bool:
        start, content = places[-1].stop + -places[-1].stop % mmap.PAGESIZE, array.raw()
        with suppress(OSError):  # a limit on the size of files holds for this one too
            if os.pwrite(shared, content, start) == len(content) > 0:
                places.append(slice(start, start + len(content)))
                return False
        return True

    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=stays_in_pickle), places[1:]


def _unpacked(parcel: Parcel, shared: int) -> Any:
    pickled, places = parcel
    # Writable, or numba would compile its kernels again for these arrays.
    memory = memoryview(mmap.mmap(shared, 0, access=mmap.ACCESS_COPY) if places else b"")
    return pickle.loads(pickled, buffers=[memory[place] for place in places])
