"""Followers: bands on the same pixels that are too shallow or too coarse to be fitted with the others.

Each is measured at the places and shapes that the bands before it gave, and adds the sources that only it
shows. It changes nothing that those bands found.
"""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.columns import FOLLOWER_PASS

from ..kernels.interpolation import resized
from ..measure.columns import joint_snr, rescaled
from ..model.data import MARGIN
from ..model.scene import Scene
from ..priors.known import Known
from ..priors.photometry import fit_priors, measure_beside
from .binning import Binning
from .conditions import conditions_of
from .subregion_fit import Cutout, FitResult, fitted_scene


def with_followers(
    result: FitResult, scene: Scene, cutout: Cutout, rows: Array, shift: Array | complex = 0
) -> FitResult:
    """The result for some `rows` of a scene in all bands, and after them the sources that followers add.

    `shift` is x + iy by which each source of the scene lay elsewhere when the followers were observed.
    """
    if not cutout.followers:
        return result
    known = Known.of_scene(scene).moved(*_canvas_origin(cutout)).moved(shift.real, shift.imag)
    rows, found = np.arange(len(known))[rows], len(known)
    fits, shared = [(scene, cutout, Binning(1))], [result.columns]
    measured = [result.columns]
    for follower in cutout.followers:
        own, binning = follower.cutout, follower.binning
        fitted = fit_priors(fitted_scene(own), _on_canvas(known, own, binning))
        columns = rescaled(fitted.columns, binning.factor)
        columns["passno"] = np.full_like(columns["passno"], FOLLOWER_PASS)
        shared.append({name: values[len(known) :] for name, values in columns.items()})
        known += fitted.new.moved(*_canvas_origin(own)).mapped(binning.to_pixels)
        known = known.seen_at(columns["snr_joint"])
        measured.append(
            {name: a[np.append(rows, np.arange(found, len(known)))] for name, a in columns.items()}
        )
        fits.append((fitted.scene, own, binning))

    new, by_band = known[np.arange(found, len(known))], []
    for (own_scene, own, binning), columns in zip(fits, measured, strict=True):
        later = new[np.arange(len(columns["flux"]) - len(rows), len(new))]
        rest = (
            rescaled(measure_beside(own_scene, _on_canvas(later, own, binning)), binning.factor)
            if len(later)
            else {}
        )
        by_band.append(_stacked([columns, *[rest] * bool(rest)], ndim=2))
    order = cutout.band_order
    columns = {name: np.hstack([each[name] for each in by_band])[:, order] for name in by_band[0]}
    columns |= _stacked(shared, ndim=1) | {"snr_joint": joint_snr(columns)}
    columns |= {axis: np.append(result.columns[axis], getattr(new.sources, axis)) for axis in "xy"}
    result = replace(
        result, columns=columns, patches=[each._replace(bands=cutout.own_bands) for each in result.patches]
    )
    if cutout.cells and (own_bands := result.conditions):
        more = [conditions_of(each, cutout.cells, own.subregion, binning) for each, own, binning in fits[1:]]
        conditions = _stacked([own_bands, *more], ndim=3)
        result = replace(result, conditions={name: values[order] for name, values in conditions.items()})
    return _with_images(result, cutout, fits[1:]) if cutout.keep_images else result


def _canvas_origin(cutout: Cutout) -> Array:
    return np.subtract(cutout.subregion.origin, MARGIN)


def _on_canvas(known: Known, cutout: Cutout, binning: Binning) -> Known:
    return known.mapped(binning.to_blocks).moved(*-_canvas_origin(cutout))


def _stacked(parts: list[Columns], *, ndim: int) -> Columns:
    """The rows of some parts, in the columns of so many axes that the first and the last have."""
    names = [name for name, values in parts[0].items() if values.ndim == ndim and name in parts[-1]]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def _with_images(result: FitResult, cutout: Cutout, fits: list[tuple[Scene, Cutout, Binning]]) -> FitResult:
    assert result.model is not None and result.sky is not None
    assert result.psf is not None and result.defects is not None
    primary, radius = cutout.subregion.primary, result.psf.shape[-1] // 2
    planes = [(result.model, result.sky, result.defects, result.psf[0])]
    for scene, own, binning in fits:
        images = (
            each[:, *scene.data.box]
            for each in (scene.light, scene.model.sky, scene.data.defects * np.float32(binning.factor**2))
        )
        model, sky, defects = (binning.unbinned(each, own.subregion.box, primary) for each in images)
        planes.append(
            (model, sky, defects > 0.5, resized(binning.unbinned_stamps(scene.model.psf.stamps), radius))
        )
    model, sky, defects, psf = (np.concatenate(each)[cutout.band_order] for each in zip(*planes, strict=True))
    return replace(result, model=model, sky=sky, defects=defects, psf=psf[None])
