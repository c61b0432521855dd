"""What a source would meet at the places of a tile, from the files of any release."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.flags import PLACE_FLAGS, InfoFlag, nearest_pixels
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.npz import load_arrays
from crowdsource_core.io.text import counted
from crowdsource_core.unwise.footprint import Footprint, is_masked
from crowdsource_core.unwise.grid.frame import TileFrame
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import frame_of, read_tile

_EARLY_CELL = 16  # pixels, in the footprints of 0.3.0
_NEAR_ROWS = 9  # the median of their errors is that of a faint source
_OF_ROWS = "flags_unwise", "flags_info", "nm", "sky", "dflux_total"


class Conditions(NamedTuple):
    frame: TileFrame
    at: Callable[[Array, Array], Columns]
    """Gives the columns of `Footprint.at` for some x and y."""
    is_exact: bool
    """If not, the tile was fitted before 0.4.0: the nearest rows stand for a place, and the glare is NaN."""


def read_conditions(folder: RunFolder, tile: str, bands: Sequence[str]) -> Conditions:
    try:
        arrays = load_arrays(folder.footprint(tile))
    except FileNotFoundError:
        arrays = {}
    except ValueError as error:
        raise InputError(folder.describe_damage(folder.footprint(tile), str(error))) from None
    if "frame" in arrays:
        footprint, frame = Footprint.saved(tile, arrays)
        return Conditions(frame, partial(footprint.at, bands=bands), True)
    table = read_tile(folder, tile, ["x", "y", "ra", "dec", *(f"{n}_{b}" for n in _OF_ROWS for b in bands)])
    rows = {name: np.column_stack([table[f"{name}_{band}"] for band in bands]) for name in _OF_ROWS}
    rows["place"] = np.column_stack([table["x"], table["y"]])
    return Conditions(frame_of(tile, table), partial(_from_rows, rows, arrays), False)


def warn_of_early_tiles(folder: RunFolder, count: int) -> None:
    if count:
        warnings.warn(
            f"{folder.path}: {counted(count, 'tile')} kept no record of each place, as before 0.4.0."
            " The nearest rows gave the flags, the frames, the depth and the sky, but no glare;"
            f" {folder.command('rerun', '--tiles', 'all')} makes the record",
            InputWarning,
            stacklevel=3,
        )


def _from_rows(rows: Columns, shares: Columns, x: Array, y: Array) -> Columns:
    """0.3.0 also kept the `shares` of each cell that are covered and masked."""
    from scipy.spatial import KDTree

    covered = np.full(len(x), len(rows["place"]) > 0)
    if not len(rows["place"]):
        rows = {name: np.zeros((1, values.shape[1]), values.dtype) for name, values in rows.items()}
    ranks = np.arange(min(_NEAR_ROWS, len(rows["place"]))) + 1
    near = KDTree(rows["place"]).query(np.column_stack([x, y]), ranks)[1]
    found = {name: rows[name][near[:, 0]] for name in ("flags_unwise", "flags_info", "nm", "sky")}
    found["flags_info"] &= PLACE_FLAGS.value
    masked = is_masked(found)
    if shares:
        centres = {"x": (x + 0.5) / _EARLY_CELL - 0.5, "y": (y + 0.5) / _EARLY_CELL - 0.5}
        cells = nearest_pixels(centres, shares["covered"].shape)
        covered, masked = shares["covered"][cells].astype(float), shares["masked"][:, *cells].T.astype(float)
    error = np.median(np.nan_to_num(rows["dflux_total"], nan=np.inf)[near], axis=1)
    error[(covered == 0)[:, None] | (error == 0)] = np.inf
    found["flags_info"] |= np.isinf(error) * np.int16(InfoFlag.NO_DATA)
    return found | {
        "error": error,
        "glare": np.full(error.shape, np.nan),
        "covered": covered,
        "masked": masked,
    }
