"""Names for the arrays that are passed around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Image = NDArray[np.float32]
"""Rows by columns, or bands by rows by columns."""
Columns = dict[str, Array]
"""A table: each value has one row for each source, and one column for each band where bands differ."""
