"""What the report needs from the tile tables, gathered a tile at a time."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BLUE, RED
from crowdsource_core.catalog.magnitudes import to_magnitude
from crowdsource_core.catalog.provenance import provenance_of
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC, TileFrame
from flows.errors import one_line
from flows.products.report.changes import Changes, changes_of
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import frame_of, read_tile

log = logging.getLogger(__name__)

MAGNITUDE_EDGES = np.linspace(4, 22, 145)
COLOUR_EDGES = np.linspace(-1.5, 3.5, 101)
_DETECTED = 5  # sigma
_SOURCES_IN_A_CELL = 150
_CELLS_IN_A_MAP = 20_000
_BATCH, _THREADS = 500, 4


@dataclass(frozen=True)
class TileSummary:
    frame: TileFrame
    rows: int
    primary_rows: int
    maps: dict[str, NDArray]
    """`density`, `rchi2`, and `depth_w1` and so on, in equal cells across the frame."""
    overall: dict[str, float]
    """The same for the whole frame, and `unmeasured_w1` and so on: the share of rows with no flux."""
    warnings: list[str]


@dataclass
class RunSummary:
    bands: Sequence[str]
    counts: NDArray
    """The primary rows that each band detects, by magnitude."""
    colours: NDArray
    """Those that both detect, by W1 and W1 − W2."""
    square_degrees: float = 0.0
    tiles: dict[str, TileSummary] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    changes: Changes | None = None

    @classmethod
    def empty(cls, bands: Sequence[str]) -> "RunSummary":
        magnitudes, colours = len(MAGNITUDE_EDGES) - 1, len(COLOUR_EDGES) - 1
        return cls(bands, np.zeros((len(bands), magnitudes)), np.zeros((magnitudes, colours)))

    def add(self, other: "RunSummary") -> None:
        self.counts += other.counts
        self.colours += other.colours
        self.square_degrees += other.square_degrees
        self.tiles |= other.tiles
        self.unreadable |= other.unreadable
        if other.changes:
            self.changes = self.changes + other.changes if self.changes else other.changes


def summarise(folder: RunFolder, tiles: Sequence[str], bands: Sequence[str]) -> RunSummary:
    total = RunSummary.empty(bands)
    with ThreadPoolExecutor(_THREADS) as pool:
        for start in range(0, len(tiles), _BATCH):
            if start:
                log.info("Read %d of %d tiles", start, len(tiles))
            batch = tiles[start : start + _BATCH]
            for part in pool.map(lambda tile: _summarise_tile(folder, tile, bands, len(tiles)), batch):
                total.add(part)
    return total


def _summarise_tile(folder: RunFolder, tile: str, bands: Sequence[str], tiles: int) -> RunSummary:
    summary = RunSummary.empty(bands)
    names = [
        "x",
        "y",
        "primary",
        "rchi2_joint",
        *(f"{n}_{b}" for n in ("flux", "flux_model", "dflux_total") for b in bands),
    ]
    try:
        table = read_tile(folder, tile, names)
        if "epochs" in provenance_of(table.schema):
            summary.changes = changes_of(folder, tile, bands, tiles)
    except (InputError, OSError) as error:
        summary.unreadable[tile] = one_line(error)
        return summary
    columns = {name: table[name].to_numpy() for name in names}
    provenance = provenance_of(table.schema)
    frame = frame_of(tile, table if provenance else read_tile(folder, tile, ["x", "y", "ra", "dec"]))

    across = max(int(min(_CELLS_IN_A_MAP / tiles, len(table) / _SOURCES_IN_A_CELL) ** 0.5), 1)
    maps = _maps(columns, frame, bands, across)
    overall = {
        name: float(a[0, 0]) for name, a in (maps if across == 1 else _maps(columns, frame, bands, 1)).items()
    }
    for band in bands:
        overall[f"unmeasured_{band}"] = np.isnan(columns[f"flux_{band}"]).sum() / max(len(table), 1)
    own, warnings = int(columns["primary"].sum()), list(provenance.get("warnings", []))
    summary.tiles[tile] = TileSummary(frame, len(table), own, maps, overall, warnings)
    summary.square_degrees = _square_degrees(frame) * own / max(len(table), 1)
    _count(summary, columns)
    return summary


def _count(summary: RunSummary, columns: dict[str, NDArray]) -> None:
    magnitudes = {}
    for counts, band in zip(summary.counts, summary.bands, strict=True):
        flux = columns[f"flux_{band}"]
        detected = columns["primary"] & (flux > _DETECTED * columns[f"dflux_total_{band}"])
        magnitudes[band] = to_magnitude(np.where(detected, columns[f"flux_model_{band}"], 0))
        counts += np.histogram(magnitudes[band][detected], MAGNITUDE_EDGES)[0]
    if {BLUE, RED} <= magnitudes.keys():
        both = np.isfinite(colour := magnitudes[BLUE] - magnitudes[RED])
        summary.colours += np.histogram2d(
            magnitudes[BLUE][both], colour[both], (MAGNITUDE_EDGES, COLOUR_EDGES)
        )[0]


def _maps(
    columns: dict[str, NDArray], frame: TileFrame, bands: Sequence[str], across: int
) -> dict[str, NDArray]:
    cell = cell_of(frame, columns["x"], columns["y"], across)
    maps = {
        "density": np.bincount(cell, minlength=across**2) * across**2 / _square_degrees(frame),
        "rchi2": _medians(columns["rchi2_joint"], cell, across**2),
    }
    for band in bands:
        maps[f"depth_{band}"] = to_magnitude(
            _DETECTED * _medians(columns[f"dflux_total_{band}"], cell, across**2)
        )
    return {name: values.reshape(across, across).astype(np.float32) for name, values in maps.items()}


def cell_of(frame: TileFrame, x: NDArray, y: NDArray, across: int) -> NDArray[np.intp]:
    row, column = (
        ((along + 0.5) * across / side).astype(np.intp).clip(0, across - 1)
        for along, side in zip((y, x), frame.shape, strict=True)
    )
    return row * across + column


def _medians(values: NDArray, cell: NDArray[np.intp], cells: int) -> NDArray:
    known = np.isfinite(values)
    values, cell = values[known], cell[known]
    if cells > 1:
        values = values[np.argsort(cell, kind="stable")]
    groups = np.split(values, np.cumsum(np.bincount(cell, minlength=cells))[:-1])
    return np.array([np.median(group) if len(group) else np.nan for group in groups])


def _square_degrees(frame: TileFrame) -> float:
    return frame.shape[0] * frame.shape[1] * (PIXEL_ARCSEC / 3600) ** 2
