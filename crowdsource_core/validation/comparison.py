"""What the joint fit changes: its catalog against the single-band ones, with no reference needed."""

from collections.abc import Mapping

import numpy as np
from astropy.table import Table, vstack
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BLUE, DEFAULT_BANDS, RED
from crowdsource_core.catalog.magnitudes import to_magnitude
from crowdsource_core.validation import binning
from crowdsource_core.validation.binning import MAGNITUDE_EDGES, colour, magnitude
from crowdsource_core.validation.cuts import Cuts
from crowdsource_core.validation.matching import pairs_within
from crowdsource_core.validation.recovery import Catalogs

_COLOUR_EDGES = np.linspace(-1, 2, 31)
_DIAGRAM_EDGES = {"magnitude": MAGNITUDE_EDGES, "colour": np.linspace(-1, 2, 61)}


def flux_pairs(catalogs: Catalogs, psf_areas: Mapping[str, float], cuts: Cuts) -> Table:
    """Each source in both fits of a band: its single-band magnitude, joint minus single, and the model.

    `psf_areas` is Σp / Σp² for each band's PSF p.
    """
    parts = []
    for band in DEFAULT_BANDS:
        single, joint = (catalogs[fit][cuts.significant(catalogs[fit], band)] for fit in (band, "joint"))
        single, joint = pairs_within(single, joint, cuts.match_radius)
        sky_change = np.median(np.asarray(single[f"sky_{band}"] - joint[f"sky_{band}"])) if len(joint) else 0
        flux, error = np.asarray(single[f"flux_{band}"]), np.asarray(joint[f"dflux_{band}"])
        columns = {
            "band": np.full(len(joint), band),
            "magnitude": magnitude(single, band),
            "difference": magnitude(joint, band) - magnitude(single, band),
            "model": expected_difference(flux, error, psf_areas[band] * sky_change),
        }
        parts.append(Table(columns))
    return vstack(parts)


def expected_difference(flux: NDArray, joint_error: NDArray, flux_from_sky: float) -> NDArray[np.float64]:
    """The paper's model of joint minus single-band magnitude.

    The joint fit gains the flux that a lower sky frees, and loses the bias that comes of a free position.
    """
    return to_magnitude(flux + flux_from_sky - joint_error**2 / flux) - to_magnitude(flux)


def flux_difference(pairs: Table) -> Table:
    """`flux_pairs` in bins of magnitude."""
    parts = []
    for band in DEFAULT_BANDS:
        rows = pairs[pairs["band"] == band]
        centres = binning.centres(MAGNITUDE_EDGES)
        spread = binning.quantiles(rows["magnitude"], rows["difference"], MAGNITUDE_EDGES)
        model = binning.quantiles(rows["magnitude"], rows["model"], MAGNITUDE_EDGES)["median"]
        part = Table({"band": [band] * len(centres), "magnitude": centres, **spread, "model": model})
        parts.append(part[part["n"] > 0])
    return vstack(parts)


def colour_pairs(catalogs: Catalogs, cuts: Cuts) -> Table:
    """Each source with a colour from both fits: the joint colour, and joint minus single."""
    joint, single = pairs_within(*_two_band_sources(catalogs, cuts), cuts.match_radius)
    return Table({"colour": colour(joint), "difference": colour(joint) - colour(single)})


def colour_difference(pairs: Table) -> Table:
    """`colour_pairs` in bins of colour."""
    spread = binning.quantiles(pairs["colour"], pairs["difference"], _COLOUR_EDGES)
    table = Table({"colour": binning.centres(_COLOUR_EDGES), **spread})
    return table[table["n"] > 0]


def count_difference(catalogs: Catalogs, cuts: Cuts) -> Table:
    """The number of sources from each fit in cells of W1 magnitude and W1−W2."""
    table = binning.plane(**_DIAGRAM_EDGES)
    for fit, sources in zip(("joint", "single"), _two_band_sources(catalogs, cuts), strict=True):
        table[fit] = binning.count_in_plane(
            magnitude(sources, BLUE), colour(sources), *_DIAGRAM_EDGES.values()
        )
    table["difference"] = table["joint"] - table["single"]
    return table


def _two_band_sources(catalogs: Catalogs, cuts: Cuts) -> tuple[Table, Table]:
    """Sources significant in both bands: in the joint catalog, and in the single-band ones matched up."""
    joint = catalogs["joint"]
    w1, w2 = (catalogs[band][cuts.significant(catalogs[band], band)] for band in DEFAULT_BANDS)
    single, w2 = pairs_within(w1, w2, cuts.match_radius)
    single[f"flux_{RED}"] = w2[f"flux_{RED}"]
    return joint[cuts.significant(joint, BLUE) & cuts.significant(joint, RED)], single
