"""The selections of the analysis. The defaults are those of the paper."""

from dataclasses import dataclass, fields

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from crowdsource_core.catalog.flags import InfoFlag
from crowdsource_core.errors import InputError

_UNTRUSTED_INFO = int(InfoFlag.RESOLVED_GALAXY | InfoFlag.NO_DEBLEND | InfoFlag.SHARP_ONLY)


@dataclass(frozen=True, kw_only=True)
class Cuts:
    """What counts as a match and as a detection."""

    match_radius: float = 2.0
    """Arcseconds between two entries for one source."""
    min_snr: float = 5.0
    """Flux over its error, in a band, for reliability and for the joint-minus-single comparisons."""
    new_source_radius: float = 6.0
    """A joint source is new if neither single-band catalog has one within this many arcseconds."""
    flux_tolerance: float = 0.75
    """Magnitudes by which a recovered artificial star may be wrong; more means a neighbour was matched."""

    def __post_init__(self) -> None:
        for field in fields(self):
            if not 0 <= (value := getattr(self, field.name)) < np.inf:
                raise InputError(f"{field.name} must be finite and not negative, not {value}")

    def significant(self, catalog: Table, band: str) -> NDArray[np.bool_]:
        return signal_to_noise(catalog, band) > self.min_snr

    def trusted(self, catalog: Table, band: str) -> NDArray[np.bool_]:
        """The sources whose reliability is judged."""
        flagged = (catalog[f"flags_unwise_{band}"] != 0) | (
            catalog[f"flags_info_{band}"] & _UNTRUSTED_INFO != 0
        )
        return self.significant(catalog, band) & ~flagged


def signal_to_noise(catalog: Table, band: str) -> NDArray[np.float64]:
    """The S/N of each source in a band; 0 where it has no measurement."""
    error = np.asarray(catalog[f"dflux_{band}"], float)
    return np.nan_to_num(np.asarray(catalog[f"flux_{band}"]) / np.where(error > 0, error, np.inf))
