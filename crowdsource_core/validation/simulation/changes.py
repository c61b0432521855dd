"""How the imaginary sky changes: motions, variables and transients, each decided by its source's id."""

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.catalog.magnitudes import to_flux, to_magnitude
from crowdsource_core.unwise.grid.frame import unit_vectors

Columns = dict[str, NDArray]

_YEAR = 365.25
_ECLIPTIC = unit_vectors([0, 90], [0, 23.439])  # the equinox and the solstice
_SURVEYS = (55203, 55593), (56639, 60523)  # WISE, and NEOWISE
_MOVERS, _VARIABLES, _TRANSIENTS = 0.5, 0.04, 80.0  # of red sources; of bright points; in a square degree
_FADING = 0.6  # years


def visit_dates(ra: float, dec: float) -> NDArray:
    """The MJDs at which WISE saw a place, with the Sun a quarter turn away. They alternate in direction."""
    along, across = _ECLIPTIC @ unit_vectors(ra, dec)
    first = 51623.8 + _YEAR * ((np.arctan2(across, along) / (2 * np.pi) + 0.25) % 0.5)
    mjds = first + _YEAR / 2 * np.arange(52)
    return mjds[np.any([(start < mjds) & (mjds < stop) for start, stop in _SURVEYS], axis=0)]


def towards_sun(mjd: float) -> NDArray:
    """The direction of the Sun, from a circular orbit on which it passed the equinox at MJD 51623.8."""
    turn = 2 * np.pi * (mjd - 51623.8) / _YEAR
    return np.array([np.cos(turn), np.sin(turn)]) @ _ECLIPTIC


def with_changes(sources: Columns, density: float, seed: int) -> Columns:
    """Make some sources movers, variables and transients. `density` is the sources in a square degree."""
    kind, w1 = sources["kind"].astype("U9"), to_magnitude(sources["flux_w1"])
    chance, size, phase = (_uniform(sources["id"], seed, stream) for stream in range(3))
    is_star = (kind == "point") & (w1 < 16)
    kind[(kind == "red") & (chance < _MOVERS)] = "mover"
    kind[is_star & (chance < _VARIABLES)] = "variable"
    kind[(kind == "point") & (w1 > 17) & (chance < _TRANSIENTS / density)] = "transient"
    speed = np.select([kind == "mover", is_star], [300 * 8**size, 60 * size**3])
    brighter = np.where(kind == "mover", 4.0, 1.0)  # so that some show in a single visit
    return sources | {
        "kind": kind,
        "flux_w1": sources["flux_w1"] * brighter,
        "flux_w2": sources["flux_w2"] * brighter,
        "pmra": speed * np.cos(2 * np.pi * phase),
        "pmdec": speed * np.sin(2 * np.pi * phase),
        "parallax": speed / 10,  # 47 km/s across the line of sight
        "amplitude": np.select(
            [kind == "variable", kind == "transient"], [0.1 + 0.3 * size, to_flux(13 + 3 * size)]
        ),
        "phase": phase,
    }


def places_at(sources: Columns, mjd: float, ref_mjd: float) -> tuple[NDArray, NDArray]:
    ra, dec = sources["ra"], sources["dec"]
    east, north = unit_vectors(ra + 90, 0 * dec), unit_vectors(ra, dec + 90)
    years, sun = (mjd - ref_mjd) / _YEAR, towards_sun(mjd)
    along, up = (
        (sources[name] * years + sources["parallax"] * (axis @ sun)) / 3.6e6
        for name, axis in (("pmra", east), ("pmdec", north))
    )
    return ra + along / np.cos(np.radians(dec)), dec + up


def fluxes_at(sources: Columns, band: str, mjd: float) -> NDArray:
    """The fluxes at a date. A variable swings about its own every three years, and a transient flares."""
    flux, amplitude, phase = sources[f"flux_{band}"], sources["amplitude"], sources["phase"]
    swing = flux * amplitude * np.sin(2 * np.pi * (mjd / (3 * _YEAR) + phase))
    age = (mjd - _SURVEYS[1][0]) / _YEAR - 10 * phase
    flare = amplitude * np.exp(-np.abs(age) / _FADING) * (age > 0)
    return flux + np.select([sources["kind"] == "variable", sources["kind"] == "transient"], [swing, flare])


def _uniform(ids: NDArray, seed: int, stream: int) -> NDArray:
    """A number from 0 to 1 for each source, from a hash, so that overlapping tiles agree."""
    bits = ids.astype(np.uint64) * np.uint64(3) + np.uint64(stream + (seed << 58) % 2**63)
    for factor in (0x9E3779B97F4A7C15, 0xD1342543DE82EF95, 0x9E3779B97F4A7C15):
        bits *= np.uint64(factor)
        bits ^= bits >> np.uint64(31)
    return (bits >> np.uint64(11)) / 2.0**53
