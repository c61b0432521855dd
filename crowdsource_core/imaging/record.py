"""What a catalog records of each image: what was given, and what was measured."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from crowdsource_core.io.text import counted

from .field import Field
from .grids.offsets import Offset
from .groups import Group
from .pixels.zero_points import NANOMAGGY


def describe_bands(
    whole: Field, groups: Sequence[Group], offsets: Mapping[int, Offset], scales: Mapping[int, float]
) -> dict[str, dict[str, Any]]:
    """The record of each band's first image. Those of its later exposures are its `exposures`."""
    records: dict[int, dict[str, Any]] = {}
    for number, group in enumerate(groups):
        for band, image in enumerate(group.images):
            records[image] = _describe(group, band) | {"group": number, "binning": group.field.binning}
            own = offsets.get(image, group.offset)
            if own.stars:
                shift = own.shift + (group.grid.offset if image in offsets else 0)
                records[image] |= {
                    "offset": [shift.real, shift.imag],
                    "offset_error": own.error,
                    "offset_stars": own.stars,
                }
            if image in scales:
                records[image]["flux_scale"] = scales[image]
    bands: dict[str, dict[str, Any]] = {}
    for image, name in enumerate(whole.names):
        if name in bands:
            bands[name].setdefault("exposures", []).append(records[image])
        else:
            bands[name] = records[image]
    return bands


def _describe(group: Group, band: int) -> dict[str, Any]:
    """In the file's own pixels and units."""
    field, learnt = group.field, group.learnt
    noise, psf, unit = learnt.noise[band], field.psfs[band], float(field.units[band])
    read, count, survey = field.bands[band], len(learnt.stars[band].x), field.surveys[band]
    origin = f"built from {counted(count, 'star')}" if count else "a Moffat profile"
    if psf:
        origin = psf.name + f", oversampled {psf.oversampling or 1:.3g} times" * (
            psf.light == 1 and not psf.is_usual
        )
        origin += ", changing across the image" * bool(psf.mixture)
    variance = noise.background[learnt.observation.weight[band] > 0]
    record = {
        "file": read.name,
        "survey": "unWISE" if field.wise[band] else survey and survey.survey,
        "extensions": read.companions,
        "psf": origin,
        "fwhm": learnt.stars[band].fwhm * field.binning if count else field.widths[band],
        "noise": "of counted photons" if read.photon else "measured" if read.variance is None else "given",
        "correlated": noise.flux_factor > 1,
        "sigma": float(np.median(variance)) ** 0.5 * unit / field.binning if variance.size else None,
        "shot_noise": noise.shot * unit,
    }
    if not read.zero_point:
        return record
    magnitude, source, system, _ = read.zero_point
    record |= {
        "zero_point": NANOMAGGY if read.in_nanomaggies else magnitude,
        "zero_point_from": source,
        "system": system,
    }
    return record | (
        {"ab_minus_vega": survey.ab_minus_vega}
        if survey and survey.ab_minus_vega and system == "Vega"
        else {}
    )
