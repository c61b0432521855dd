"""The tiles that finished, but deserve a look."""

from collections.abc import Iterator, Sequence

import numpy as np

from crowdsource_core.unwise.grid.tiles import tiles_around
from flows.products.report.summaries import RunSummary, TileSummary

DENSITY_FACTOR, RCHI2_FACTOR, DEPTH_STEP = 1.5, 1.5, 0.5
_MOST_UNMEASURED = 0.1
_FEWEST_ROWS = 50  # with fewer, a tile's medians are noise


def find_outliers(summary: RunSummary) -> dict[str, list[str]]:
    """The reasons of each tile that has any."""
    reasons = {}
    for tile, own in summary.tiles.items():
        around = [summary.tiles[other] for other in tiles_around(tile) if other in summary.tiles]
        reasons[tile] = [*_faults(own, summary.bands), *_contrasts(own, around, summary.bands)]
    return {tile: each for tile, each in reasons.items() if each}


def _faults(tile: TileSummary, bands: Sequence[str]) -> Iterator[str]:
    if not tile.rows:
        yield "no sources"
    for band in bands:
        if (share := tile.overall[f"unmeasured_{band}"]) > _MOST_UNMEASURED:
            yield f"{share:.0%} of its sources have no {band.upper()} flux"
    yield from tile.warnings


def _contrasts(tile: TileSummary, around: list[TileSummary], bands: Sequence[str]) -> Iterator[str]:
    """The sky changes quickly near the Galactic plane, so a tile must be beyond its neighbours' range."""
    around = [other for other in around if other.rows >= _FEWEST_ROWS]
    if len(around) < 2 or not tile.rows:
        return

    def beyond(name: str, factor: float = 1, step: float = 0) -> Iterator[tuple[float, float]]:
        values = np.sort([other.overall[name] for other in around if np.isfinite(other.overall[name])])
        values = values[1:-1] if len(values) > 3 else values  # two odd tiles must not hide each other
        own = tile.overall[name]
        if len(values) and (own < values[0] / factor - step or own > values[-1] * factor + step):
            yield own, float(np.median(values))

    for own, usual in beyond("density", DENSITY_FACTOR):
        yield f"{own:,.0f} sources a square degree, where its neighbours have {usual:,.0f}"
    if tile.rows < _FEWEST_ROWS:
        return
    for own, usual in beyond("rchi2", RCHI2_FACTOR):
        yield f"median χ² a pixel of {own:.2f}, where its neighbours have {usual:.2f}"
    for band in bands:
        for own, usual in beyond(f"depth_{band}", step=DEPTH_STEP):
            yield f"{band.upper()} depth of {own:.2f} mag, where its neighbours have {usual:.2f}"
