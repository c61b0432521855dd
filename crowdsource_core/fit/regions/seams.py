"""Choosing one row for a source that two fits have placed on or near the line between them."""

import numpy as np

from crowdsource_core.arrays import Array

TWIN_REACH = 1.5
"""Pixels. Two fits of a 5σ source in independent noise differ by 0.45 along each axis."""
SEAM = 3.0
"""Rows within this many pixels of the line are compared: enough to hold each one's nearest neighbour."""
_SAME_PLACE = 0.5


def settle(part: Array, depth: Array, first: Array, second: Array, distance: Array) -> tuple[Array, Array]:
    """Which rows have a twin, and which of those lose to it.

    Each row comes from the fit of one `part`, and lies `depth` inside that part's own region. The last three
    arrays list each pair within TWIN_REACH once. Twins are each other's nearest in two parts, and the one
    that lies deeper wins.
    """
    apart = part[first] != part[second]
    first, second, distance = first[apart], second[apart], distance[apart]
    row, other = np.concatenate([first, second]), np.concatenate([second, first])
    by_distance = np.argsort(np.tile(distance, 2), kind="stable")
    row_and_part = row.astype(np.int64) * (part.max(initial=0) + 1) + part[other]
    nearest = np.zeros(len(row), bool)
    nearest[by_distance[np.unique(row_and_part[by_distance], return_index=True)[1]]] = True
    twins = nearest.reshape(2, -1).all(0) | (distance < _SAME_PLACE)
    first, second = first[twins], second[twins]

    first_wins = np.where(
        depth[first] == depth[second], part[first] < part[second], depth[first] > depth[second]
    )
    paired, beaten = np.zeros((2, len(part)), bool)
    paired[first] = paired[second] = True
    beaten[np.where(first_wins, second, first)] = True
    return paired, beaten
