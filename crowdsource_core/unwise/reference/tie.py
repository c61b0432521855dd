"""The tie of one tile's catalog. A shift in pixels is a complex number: x + iy."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.spatial import KDTree

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.columns import FOLLOWER_PASS, LIGHT_CURVE, REF_MJD
from crowdsource_core.catalog.curves import flattened, with_values
from crowdsource_core.catalog.provenance import Provenance
from crowdsource_core.catalog.tables import bands_of, is_clean
from crowdsource_core.fit.regions.subregions import Subregion

from ..grid.frame import TileFrame
from ..grid.motions import PIXEL_MAS, YEAR_DAYS, moved, north, parallax_factors
from ..grid.tiles import is_primary
from .dates import CRYOGENIC_MJD, UNKNOWN, Date, date_of_coadds, fitted_date
from .offsets import fit_offsets
from .stars import Stars, stars_around

_MATCH, _BLEND = 0.6, 2.5  # pixels
_FEWEST = 3
_ONE_VISIT = 2  # days of error in the date; a coadd of several visits has no parallax in it
_SPREAD = {"place": 3.0, "motion": 1.0, "parallax": 0.5}
"""The least by which subregions differ, in mas and mas a year."""
_UNTIED = {"motion": 10.0, "parallax": 2.0}
"""What the stars of a field share, and so the error of a value that is only relative to them."""


class Correction(NamedTuple):
    """Of each row, in mas and mas a year along x and y."""

    value: Array
    variance: Array
    stars: int = 0


def tie_catalog(
    table: pa.Table, reference: Path, frame: TileFrame, headers: Sequence[str], parts: Sequence[Subregion]
) -> tuple[pa.Table, Provenance]:
    """A tile's catalog in the frame of a reference, and the record of the tie, with any warning."""
    rows = {name: table[name].to_numpy() for name in table.column_names if name != LIGHT_CURVE.name}
    is_timed = LIGHT_CURVE.name in table.column_names
    date = Date(rows["ref_mjd"][0], 1e-3) if is_timed and len(table) else UNKNOWN
    date = date if np.isfinite(date.mjd) and is_timed else date_of_coadds(headers)
    region = np.argmax([part.depth(rows["x"], rows["y"]) for part in parts], axis=0)
    pairs = _pairs(table, rows, stars_around(reference, frame), frame, date, region, len(parts))

    place, date = pairs.place(date, has_parallax=not is_timed and date.error < _ONE_VISIT)
    corrections = {"place": place} | (
        {"motion": pairs.motion(), "parallax": pairs.parallax()} if is_timed else {}
    )
    new = _places(rows, frame, place)
    mjd = np.nan if date == UNKNOWN else date.mjd
    new[REF_MJD.name] = np.where(rows["passno"] == FOLLOWER_PASS, CRYOGENIC_MJD, mjd)
    if is_timed and len(table):
        new |= _motions(table, rows, frame, corrections["motion"], corrections["parallax"])
    if not is_timed:
        table = table.append_column(pa.field(*REF_MJD[:2], metadata=REF_MJD.notes), [new[REF_MJD.name]])
    record = Provenance(ties={frame.tile: _record(frame, date, corrections)})
    if not place.stars and len(table):
        record["warnings"] = [
            f"{reference}: fewer than {_FEWEST} of its stars are clean points in {frame.tile}"
            " (so that tile stays in the coadd's frame, with errors that say so)"
        ]
    return with_values(table, new), record


@dataclass(frozen=True)
class _Pairs:
    """Some stars of the reference, and the rows that stand for them."""

    stars: Stars
    rows: Columns
    frame: TileFrame
    region: Array
    """That of each row of the catalog."""
    regions: int

    def place(self, prior: Date, has_parallax: bool) -> tuple[Correction, Date]:
        if len(self.stars.ra) < _FEWEST:
            return self._untied(self.frame.error * PIXEL_MAS), prior
        rows, stars, date = self.rows, self.stars, prior
        speed = (stars.pmdec + 1j * stars.pmra) * north(self.frame, rows["x"], rows["y"]) / YEAR_DAYS
        errors = PIXEL_MAS * np.array([_own_error(rows, axis, self.frame) for axis in "xy"])
        sun = parallax_factors(self.frame, rows["x"].mean(), rows["y"].mean(), np.array([date.mjd]))
        ours = rows["x"] + 1j * rows["y"] - has_parallax * np.nan_to_num(stars.parallax) * sun / PIXEL_MAS
        for is_last in (False, False, True):
            residual = PIXEL_MAS * (_pixels(stars, self.frame, date.mjd) - ours)
            correction, weight = self._fitted(residual, errors, "place")
            if not is_last:
                left = residual - correction.value[rows["row"]]
                date = fitted_date(prior, date, _axes(left), _axes(speed), weight)
        drift = abs(np.average(speed, weights=weight.sum(0))) * date.error
        return correction._replace(variance=correction.variance + drift**2 / 2), date

    def motion(self) -> Correction:
        rows, stars = self.rows, self.stars
        residual = stars.pmdec - rows["pmdec"] + 1j * (stars.pmra - rows["pmra"])
        errors = np.tile(np.hypot(rows["dpmra"], rows["dpmdec"]) / np.sqrt(2), (2, 1))
        return self._fitted(residual * north(self.frame, rows["x"], rows["y"]), errors, "motion")[0]

    def parallax(self) -> Correction:
        residual = self.stars.parallax - self.rows["parallax"]
        return self._fitted(residual, self.rows["dparallax"][None], "parallax")[0]

    def _fitted(self, residual: Array, errors: Array, kind: str) -> tuple[Correction, Array]:
        """The correction, and the weight of each star along each axis of its `errors`."""
        if (known := np.isfinite(residual + errors.sum(0))).sum() < _FEWEST:
            return self._untied(_UNTIED.get(kind, self.frame.error * PIXEL_MAS)), np.ones(errors.shape)
        region, weight = self.region[self.rows["row"][known]], np.zeros(errors.shape)
        axes = [
            fit_offsets(along[known], error[known].astype(float) ** 2, region, self.regions, _SPREAD[kind])
            for along, error in zip(_axes(residual), errors, strict=False)
        ]
        weight[:, known] = [each.weight for each in axes]
        value = sum(each.value * unit for each, unit in zip(axes, (1, 1j), strict=False))
        variance = np.mean([each.variance + each.floor for each in axes], axis=0)
        return Correction(
            np.take(value, self.region), variance[self.region], int(weight.all(0).sum())
        ), weight

    def _untied(self, error: float) -> Correction:
        return Correction(np.zeros(len(self.region)), np.full(len(self.region), error**2))


def _pairs(
    table: pa.Table, rows: Columns, stars: Stars, frame: TileFrame, date: Date, region: Array, regions: int
) -> _Pairs:
    """A star with another beside it is left out, since the coadd shows the two as one."""
    places = _pixels(stars, frame, date.mjd)
    stars, places = stars.chosen(seen := np.isfinite(places)), _axes(places[seen]).T
    is_alone = KDTree(places).query(places, [2], distance_upper_bound=_BLEND)[0][:, 0] > _BLEND
    is_good = np.any([is_clean(table.drop_columns("primary"), band) for band in bands_of(rows)], axis=0)
    good = np.flatnonzero(is_good & ~rows["extended"] & (rows["passno"] != FOLLOWER_PASS))
    distance, nearest = KDTree(np.column_stack([rows["x"], rows["y"]])[good]).query(places)
    used = is_alone & (distance < _MATCH) & np.isfinite(stars.pmra)
    theirs = {name: values[good[nearest[used]]] for name, values in rows.items()}
    return _Pairs(stars.chosen(used), theirs | {"row": good[nearest[used]]}, frame, region, regions)


def _pixels(stars: Stars, frame: TileFrame, mjd: float) -> Array:
    motion, years = np.nan_to_num(stars[2:4]), np.nan_to_num((mjd - stars.mjd) / YEAR_DAYS)
    x, y = frame.to_pixel(*moved(stars.ra, stars.dec, motion[0], motion[1], years))
    return x + 1j * y


def _axes(values: Array) -> Array:
    return np.array([values.real, values.imag])


def _own_error(rows: Columns, axis: str, frame: TileFrame) -> Array:
    """That of a place, without the grid's."""
    variance = rows[f"d{axis}_total"].astype(float) ** 2 - frame.error**2
    return np.sqrt(np.maximum(variance, rows[f"d{axis}_joint"] ** 2))


def _places(rows: Columns, frame: TileFrame, place: Correction) -> Columns:
    ra, dec = frame.to_sky(*(np.array([rows["x"], rows["y"]]) + _axes(place.value) / PIXEL_MAS))
    error = np.sqrt(place.variance) / PIXEL_MAS
    errors = {f"d{axis}_total": np.hypot(_own_error(rows, axis, frame), error) for axis in "xy"}
    return {"ra": ra, "dec": dec, "primary": is_primary(frame.tile, ra, dec)} | errors


def _motions(
    table: pa.Table, rows: Columns, frame: TileFrame, motion: Correction, parallax: Correction
) -> Columns:
    """The measured places follow the motion and the parallax, so that they stay on the track."""
    curves = {field.name: values for field, values in flattened(table.select([LIGHT_CURVE.name]))}
    mjds, up = curves["lightcurve_mjd"][:1].ravel(), north(frame, rows["x"], rows["y"])
    sun = parallax_factors(frame, frame.shape[1] / 2, frame.shape[0] / 2, mjds)
    years = (mjds - rows["ref_mjd"][:, None]) / YEAR_DAYS
    shift = (motion.value[:, None] * years + parallax.value[:, None] * sun) / up[:, None]
    new = {
        "lightcurve_dra": curves["lightcurve_dra"] + np.nan_to_num(shift.imag),
        "lightcurve_ddec": curves["lightcurve_ddec"] + np.nan_to_num(shift.real),
    }
    for name, change, variance in (
        ("pmra", (motion.value / up).imag, motion.variance),
        ("pmdec", (motion.value / up).real, motion.variance),
        ("parallax", parallax.value, parallax.variance),
    ):
        new |= {name: rows[name] + change, f"d{name}": np.sqrt(rows[f"d{name}"] ** 2 + variance)}
    return new


def _record(frame: TileFrame, date: Date, corrections: dict[str, Correction]) -> dict[str, Any]:
    """The mean of each correction, east and north, with the typical error of a row's."""
    up = north(frame, frame.shape[1] / 2, frame.shape[0] / 2)
    record: dict[str, Any] = {} if date == UNKNOWN else {"ref_mjd": date.mjd, "dref_mjd": date.error}
    for kind, each in corrections.items():
        mean, variance = (np.sum(values) / max(len(values), 1) for values in each[:2])
        along = (
            {"value": mean} if kind == "parallax" else {"east": (mean / up).imag, "north": (mean / up).real}
        )
        values = along | {"error": np.sqrt(variance)}
        record[kind] = {name: round(float(value), 2) for name, value in values.items()} | {
            "stars": each.stars
        }
    return record
