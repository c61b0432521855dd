"""The search for neighbours."""

import numpy as np

from crowdsource_core.arrays import Array

from .simd import filling, kernel


def close_pairs(x: Array, y: Array, reach: float) -> tuple[Array, Array, Array]:
    """Each pair of points within `reach`, once, and its distance.

    The pairs with one first point are adjacent, and come after all those in which it is the second.
    """
    if len(x) < 2:
        return np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32)
    side = max(reach, 6.0)
    column, row = ((x - x.min()) / side).astype(np.intp) + 1, ((y - y.min()) / side).astype(np.intp)
    width = column.max() + 2
    cell = row * width + column
    starts = np.zeros((row.max() + 2) * width + 1, np.intp)
    np.cumsum(np.bincount(cell, minlength=len(starts) - 1), out=starts[1:])
    order, room = np.empty(len(x), np.intp), 8 * len(x)
    _sort_by_cell(cell, starts.copy(), order)
    places = np.array([x, y], float).take(order, 1)
    while True:
        first, second = np.empty((2, room), np.int32)
        squares = np.empty(room, np.float32)
        count = _list_pairs(*places, order, float(reach), cell, starts, width, first, second, squares)
        if count < room:
            return first[:count], second[:count], np.sqrt(squares[:count])
        room = count + 1


@filling
def _sort_by_cell(cell: Array, filled: Array, order: Array) -> None:
    for i in range(len(cell)):
        order[filled[cell[i]]] = i
        filled[cell[i]] += 1


@filling
def _list_pairs(
    x: Array, y: Array, order: Array, reach: float, cell: Array, starts: Array, width: int, first: Array,
    second: Array, squares: Array,
) -> int:  # fmt: skip
    """Fill the last three arrays as far as they go, and count the pairs. x and y are in the `order`."""
    count, last = 0, len(first) - 1
    for place in range(len(x)):
        i, own_x, own_y = order[place], x[place], y[place]
        below = cell[i] + width
        for start, stop in ((place + 1, starts[cell[i] + 2]), (starts[below - 1], starts[below + 2])):
            for other in range(np.uintp(start), np.uintp(stop)):
                at, square = np.uintp(min(count, last)), (own_x - x[other]) ** 2 + (own_y - y[other]) ** 2
                first[at], second[at], squares[at] = i, order[other], square
                count += square < reach**2
    return count


@kernel
def is_outranked(x: Array, y: Array, rank: Array, reach: Array) -> Array:
    """Which points lie within their own reach, or within its, of one of higher rank."""
    out = np.zeros(len(x), np.bool_)
    for i in range(len(x)):
        for j in range(len(x)):
            is_near = (x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 < max(reach[i], reach[j]) ** 2
            out[i] |= is_near & (rank[j] > rank[i])
    return out
