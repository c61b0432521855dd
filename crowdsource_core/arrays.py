"""Names for the arrays that are passed around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Image = NDArray[np.float32]
"""Rows by columns, or bands by rows by columns."""
Box = tuple[slice, slice]
"""The rows and the columns of a part of an image."""
WHOLE: Box = slice(0, None), slice(0, None)
Columns = dict[str, Array]
"""A table: each value has one row for each source, and one column for each band where bands differ."""
