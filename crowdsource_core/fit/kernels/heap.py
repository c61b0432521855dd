"""Reuse of the memory of images."""

import numpy as np

_BLOCK = 31 * 2**20  # bytes: glibc heeds none over 32 MB


def keep_freed_images() -> None:
    """A fit frees an image for each that it makes, and the system would clear their pages each time.

    Once glibc has seen a large block freed it keeps twice as much, unless the user has set its limits.
    """
    np.empty(_BLOCK, np.uint8)
