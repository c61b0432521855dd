"""An imaginary sky, the same from whichever tile it is seen.

The sphere is cut into small cells, and each cell draws its sources from a random stream of its own.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from crowdsource_core.catalog.magnitudes import to_flux, to_magnitude
from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC, TileFrame, unit_vectors
from crowdsource_core.validation.simulation.large_objects import with_large_objects

_CELL_DEGREES = 0.1
_BANDS_OF_CELLS = round(180 / _CELL_DEGREES)
_SOURCES_PER_CELL_LIMIT = 2**24  # leaves room for the cell's number in a source's id
_NEBULA_WAVES = 160


@dataclass(frozen=True)
class Field:
    """A kind of sky. Densities are per square degree."""

    counts: dict[float, float]
    """Sources brighter than each W1 magnitude."""
    faint_colour: float
    """Mean W1−W2 at the faint end; bright sources are stars, of colour 0."""
    faint_colour_scatter: float
    red_sources: float = 0
    large_galaxies: float = 0
    coverage_holes: float = 0
    nebulosity: float = 0
    """Typical W1 brightness of the filaments, in nanomaggies a pixel."""


FIELDS = {
    "sparse": Field(
        counts={6: 0.3, 8: 3, 12: 110, 15: 1_400, 17: 10_000, 18.6: 31_000, 20: 70_000, 21: 110_000},
        faint_colour=0.25,
        faint_colour_scatter=0.3,
        red_sources=150,
    ),
    "plane": Field(
        counts={4.5: 2, 8: 70, 12: 2_200, 16: 45_000, 18: 130_000, 19.5: 220_000},
        faint_colour=0.05,
        faint_colour_scatter=0.1,
        red_sources=150,
        large_galaxies=20,
        coverage_holes=30,
        nebulosity=200,
    ),
    "bulge": Field(
        counts={4.5: 5, 8: 450, 12: 15_000, 15: 140_000, 17: 550_000, 18: 950_000},
        faint_colour=0.0,
        faint_colour_scatter=0.06,
    ),
}


def sources_near(
    frame: TileFrame,
    margin: float,
    field: Field,
    seed: int,
    resolved_share: float,
    realistic: bool = False,
    large_objects: bool = False,
) -> pa.Table:
    """The sources within `margin` pixels of a frame, with their `x` and `y` in it."""
    places = _cells_near(frame, margin)
    cells = [_draw_cell(band, cell, field, seed, resolved_share) for band, cell in places]
    if large_objects:
        cells = [
            with_large_objects(cell, _area(place[0]), np.random.default_rng([seed, *place, 3]))
            for cell, place in zip(cells, places, strict=True)
        ]
    if realistic:
        streams = (np.random.default_rng([seed, *place, 2]) for place in places)
        cells = [_with_galaxies(cell, field, rng) for cell, rng in zip(cells, streams, strict=True)]
    columns = {name: np.concatenate([cell[name] for cell in cells]) for name in cells[0]}
    x, y = frame.to_pixel(columns["ra"], columns["dec"])
    return pa.table({**columns, "x": x, "y": y}).filter(distance_inside(frame, x, y) > -margin)


def distance_inside(frame: TileFrame, x: NDArray, y: NDArray) -> NDArray[np.float64]:
    """Pixels to the nearest edge of a frame; negative outside it."""
    rows, columns = frame.shape
    return np.minimum(np.minimum(x, columns - 1 - x), np.minimum(y, rows - 1 - y)) + 0.5


def nebula(frame: TileFrame, seed: int) -> NDArray[np.float64]:
    """Clouds crossed by bright filaments, which have a brightness near 1."""
    clouds, ridges = (_turbulence(frame, np.random.default_rng([seed, layer])) for layer in range(2))
    return np.exp(0.6 * clouds) * (0.2 + 0.8 / (1 + (ridges / 0.15) ** 2))


def _turbulence(frame: TileFrame, rng: np.random.Generator) -> NDArray[np.float64]:
    """A random field of unit variance: the sky's cut through plane waves 30 to 1000 pixels long."""
    wavelength = np.geomspace(30, 1000, _NEBULA_WAVES)
    waves = rng.normal(size=(_NEBULA_WAVES, 3))
    waves *= (2 * np.pi / np.radians(wavelength * PIXEL_ARCSEC / 3600) / np.linalg.norm(waves, axis=1))[
        :, None
    ]
    amplitude = wavelength**0.7 * np.exp(2j * np.pi * rng.random(_NEBULA_WAVES))
    amplitude *= np.sqrt(2) / np.linalg.norm(amplitude)
    # Over a tile, a direction is very nearly a term for its row plus a term for its column. That turns
    # the sum over waves into one matrix product.
    rows, columns = frame.shape
    middle_x, middle_y = (columns - 1) / 2, (rows - 1) / 2
    by_row = unit_vectors(*frame.to_sky(middle_x, np.arange(rows)))
    by_column = unit_vectors(*frame.to_sky(np.arange(columns), middle_y))
    by_column -= unit_vectors(*frame.to_sky(middle_x, middle_y))
    return ((amplitude * np.exp(1j * by_row @ waves.T)) @ np.exp(1j * waves @ by_column.T)).real


def _cells_in_band(band: int) -> int:
    return int(np.ceil(360 / _CELL_DEGREES * np.sin(np.radians((band + 0.5) * _CELL_DEGREES))))


def _area(band: int) -> float:
    """Of each cell in a band, in square degrees."""
    sin_south, sin_north = np.sin(np.radians(np.array([band, band + 1]) * _CELL_DEGREES - 90))
    return 360 / _cells_in_band(band) * np.degrees(sin_north - sin_south)


def _cells_near(frame: TileFrame, margin: float) -> list[tuple[int, int]]:
    """Every cell that touches the circle around a frame and its margin."""
    rows, columns = frame.shape
    ra, dec = map(float, frame.to_sky((columns - 1) / 2, (rows - 1) / 2))
    radius = np.hypot(rows / 2 + margin, columns / 2 + margin) * PIXEL_ARCSEC / 3600
    holds_pole = abs(dec) + radius >= 90
    reach = 180 if holds_pole else np.degrees(np.arcsin(np.sin(np.radians(radius)) / np.cos(np.radians(dec))))
    lowest, highest = (int((dec + 90 + side) // _CELL_DEGREES) for side in (-radius, radius))
    cells = set()
    for band in range(max(lowest, 0), min(highest + 1, _BANDS_OF_CELLS)):
        count = _cells_in_band(band)
        first, last = (int((ra + side) * count // 360) for side in (-reach, reach))
        cells |= {(band, cell % count) for cell in range(first, last + 1)}
    return sorted(cells)


def _draw_cell(band: int, cell: int, field: Field, seed: int, resolved_share: float) -> dict[str, NDArray]:
    rng = np.random.default_rng([seed, band, cell, 1])
    width = 360 / _cells_in_band(band)
    sin_south, sin_north = np.sin(np.radians(np.array([band, band + 1]) * _CELL_DEGREES - 90))
    densities = [max(field.counts.values()), field.red_sources, field.large_galaxies]
    kind = np.repeat(["point", "red", "galaxy"], rng.poisson(np.multiply(densities, _area(band))))
    count, red, galaxy = len(kind), kind == "red", kind == "galaxy"

    rank = rng.uniform(1e-9, densities[0], count)
    w1 = np.interp(np.log(rank), np.log(list(field.counts.values())), list(field.counts))
    w1[galaxy] = rng.uniform(8, 11, galaxy.sum())
    faintness = np.clip((w1 - 13) / 4, 0, 1)
    colour = rng.normal(field.faint_colour * faintness, 0.03 + field.faint_colour_scatter * faintness)
    colour[red] = rng.uniform(2.5, 4, red.sum())
    w1[red] = rng.uniform(15, 17.5, red.sum()) + colour[red]

    resolved = (rng.random(count) < resolved_share) & (kind == "point") & (w1 > 12)
    size = rng.random(count)
    return {
        "id": ((band << 12) + cell) * _SOURCES_PER_CELL_LIMIT + np.arange(count),
        "ra": (cell + rng.random(count)) * width,
        "dec": np.degrees(np.arcsin(rng.uniform(sin_south, sin_north, count))),
        "flux_w1": to_flux(w1),
        "flux_w2": to_flux(w1 - colour),
        "kind": np.where(resolved, "resolved", kind),
        "half_light_radius": np.select([resolved, galaxy], [0.3 + 1.2 * size, 4 + 8 * size]),
        "axis_ratio": np.where(resolved | galaxy, rng.uniform(0.3, 1, count), 1),
        "position_angle": rng.uniform(0, 180, count),
        "bulge_share": np.zeros(count),
    }


def _with_galaxies(cell: dict[str, NDArray], field: Field, rng: np.random.Generator) -> dict[str, NDArray]:
    """Make galaxies of most of the sparse field's faint sources, and as many a square degree elsewhere."""
    w1, count = to_magnitude(cell["flux_w1"]), len(cell["id"])
    sparse, own = (
        np.interp(w1, list(each.counts), np.log(list(each.counts.values())))
        for each in (FIELDS["sparse"], field)
    )
    share = np.interp(w1, [11, 14, 15.5, 17, 18.5, 19], [0, 0.25, 0.6, 0.85, 0.85, 0]) * np.exp(sparse - own)
    chosen = (rng.random(count) < share) & (cell["kind"] == "point")
    drawn = {
        "kind": np.full(count, "resolved"),
        "half_light_radius": 10 ** (-0.14 * (w1 - 14.2)) * rng.lognormal(0, 0.45, count),
        "axis_ratio": np.hypot(0.25, 0.97 * rng.random(count)).clip(max=1),  # thick discs at any tilt
        "bulge_share": rng.beta(1, 3, count),
    }
    return cell | {name: np.where(chosen, values, cell[name]) for name, values in drawn.items()}
