"""A row in words."""

from typing import Any

import numpy as np
from astropy.table import Table

from crowdsource_core.catalog.flags import FLAG_RULES
from crowdsource_core.catalog.magnitudes import to_magnitude
from crowdsource_core.catalog.tables import is_clean
from crowdsource_core.unwise.grid.frame import unit_vectors
from flows.products.histories import DETECTED
from flows.products.show.evidence import Evidence


def in_words(evidence: Evidence) -> str:
    if (row := evidence.nearest) is None:
        return f"{evidence.place.tile} has no sources"
    chord = unit_vectors(row["ra"][0], row["dec"][0]) - unit_vectors(*evidence.place[1:])
    return "\n".join(_row_in_words(row, 3600 * np.degrees(np.linalg.norm(chord)), evidence.bands))


def motion_in_words(source: Any) -> list[str]:
    def measured(name: str) -> str:
        return f"{name} {source[name]:.0f} ± {source[f'd{name}']:.0f}"

    return [f"{measured('pmra')}, {measured('pmdec')} mas/yr", f"{measured('parallax')} mas"]


def _row_in_words(row: Table, arcsec: float, bands: tuple[str, ...]) -> list[str]:
    source = row[0]
    kind = f"a galaxy of radius {source['radius']:.1f}″" if source["extended"] else "a point"
    place = f"RA {source['ra']:.6f}, Dec {source['dec']:+.6f}"
    lines = [
        f"{source['unwise_objid']}, {arcsec:.1f}″ away at {place}: {kind}"
        + ("" if source["primary"] else ", which another tile owns")
    ]
    if "pmra" in row.colnames:
        behaviour = "transient" if source["transient"] else "variable" if source["variable"] else "steady"
        lines.append(f"  {', '.join(motion_in_words(source))}; {behaviour}")
    for band in bands:
        flux, error = source[f"flux_model_{band}"], source[f"dflux_model_{band}"]
        magnitude = f", fainter than {source[f'mag_limit_{band}']:.2f} mag" if error > 0 else ""
        magnitude = f" = {to_magnitude(flux):.2f} mag" if flux >= DETECTED * error else magnitude
        verdict = "clean" if is_clean(row, band)[0] else "not in the clean sample"
        lines.append(f"  {band.upper()}: {flux:,.1f} ± {error:,.1f} nmgy{magnitude}; {verdict}")
        flags = [
            f"    {rule.flag.name}: {rule.meaning}"
            for column, rules in FLAG_RULES.items()
            for rule in rules
            if source[f"{column}_{band}"] & rule.flag.value
        ]
        lines += flags or ["    no flags"]
    return lines
