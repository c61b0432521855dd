"""The predicted share of clean sources against the true one, in rings about bright stars.

python benchmarks/selection.py RUN TRUTH [RUN TRUTH ...]

Each run has artificial sources. Its truth is a table of `ra`, `dec`, `flux_w1` and `radius`.
"""

import sys
from functools import partial
from itertools import pairwise

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

import flows
from crowdsource_core.catalog.magnitudes import to_magnitude
from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC

RINGS = 0, 10, 20, 30, 45, 60, 90, 130, 200, 10_000  # pixels from the nearest star that is brighter than
BRIGHT = 7.0
MAGNITUDES = (12, 16.5), (16.5, 18.5)
MATCH_ARCSEC = 2
RADII = 0, 1.2, 5.5  # arcsec: points, small galaxies, and those up to the largest artificial ones
CLEAN = partial(flows.is_clean, band="w1")


def measure(run: str, truth: Table) -> np.ndarray:
    """Each source's distance from a bright star and magnitude, whether it is clean, and its chance."""
    opened = flows.open_run(run)
    rows = opened.tile(opened.tiles[0])
    rows, magnitude = rows[CLEAN(rows)], to_magnitude(truth["flux_w1"])
    places = SkyCoord(truth["ra"], truth["dec"], unit="deg")
    nearest, apart, _ = places.match_to_catalog_sky(SkyCoord(rows["ra"], rows["dec"]))
    ratio = rows["flux_model_w1"].value[nearest] / truth["flux_w1"]
    is_clean = (apart.arcsec < MATCH_ARCSEC) & (ratio > 1 / 3) & (ratio < 3)
    by_distance = np.flatnonzero(is_clean)[np.argsort(apart[is_clean])]
    is_clean[np.delete(by_distance, np.unique(nearest[by_distance], return_index=True)[1])] = False  # a blend
    distance = places.match_to_catalog_sky(places[magnitude < BRIGHT])[1].arcsec / PIXEL_ARCSEC
    chance, size = np.full(len(truth), np.nan), np.digitize(truth["radius"], RADII, right=True)
    for kind in range(len(RADII)):
        own = truth[size == kind]
        chance[size == kind] = flows.detection_chance(
            run, own["ra"], own["dec"], magnitude[size == kind], cut=CLEAN, among=partial(is_of_size, kind)
        )
    return np.array([distance, magnitude, is_clean, chance])


def is_of_size(kind: int, sources: Table) -> np.ndarray:
    return (np.digitize(sources["radius"], RADII, right=True) == kind) & sources["ordinary_colour"]


def main() -> None:
    pairs = zip(sys.argv[1::2], map(Table.read, sys.argv[2::2]), strict=True)
    distance, magnitude, is_clean, chance = np.hstack([measure(*each) for each in pairs])
    for brightest, faintest in MAGNITUDES:
        print(f"W1 {brightest} to {faintest}\n  ring, px   sources   true   predicted")
        for inner, outer in pairwise(RINGS):
            chosen = (
                (distance >= inner) & (distance < outer) & (magnitude > brightest) & (magnitude < faintest)
            )
            if (chosen := chosen & np.isfinite(chance)).any():
                shares = f"{is_clean[chosen].mean():6.3f} {chance[chosen].mean():8.3f}"
                print(f"  {inner:3} to {outer:<5} {chosen.sum():6} {shares}")


if __name__ == "__main__":
    main()
