"""A few named arrays in one file, which has a checksum for each."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from crowdsource_core.arrays import Array
from crowdsource_core.errors import writing


def save_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    with writing(path), path.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def load_arrays(path: Path, *names: str) -> dict[str, Array]:
    """The named arrays, or else all. Damage is a ValueError."""
    with path.open("rb") as file:
        try:
            with np.load(file) as saved:
                return {name: saved[name] for name in names or saved}
        except MemoryError:
            raise
        except Exception as error:  # the zip, zlib and NumPy each have their own
            raise ValueError(" ".join(str(error).split())) from None
