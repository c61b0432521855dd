"""A PSF that is already in memory: an array, an astropy kernel, or a model of astropy or photutils."""

import os
from functools import partial
from typing import Any

import numpy as np
from astropy.convolution import Kernel
from astropy.modeling import Model

from crowdsource_core.errors import InputError

from ..pixels.objects import layers_of
from ..pixels.reading import Band
from .files import PsfFile, psfs_in, read_psfs
from .given import GivenPsf, checked_stamp
from .grids import bilinear

_SAMPLING, _RADIUS = 4, 40  # at which a model is evaluated, and out to how many pixels


def psfs_of(value: Any, name: str) -> list[PsfFile]:
    """The PSF that an argument holds or names; or one for each plane, of a cube that is no grid."""
    if isinstance(value, str | os.PathLike):
        return read_psfs(value)
    if isinstance(value, Model):
        return [partial(_of_model, value, name)]
    try:
        layers = layers_of(value.array if isinstance(value, Kernel) else value, name)
    except InputError:
        kinds = "a 2-D array, an HDU, an astropy kernel, a photutils model or the name of a file"
        raise InputError(
            f"{name} is a {type(value).__name__} of shape {np.shape(value)}, but must be {kinds}"
        ) from None
    assert layers[0].held
    return psfs_in(layers[0].held[0])


def _of_model(model: Any, name: str, band: Band, arcsec: float | None) -> GivenPsf:
    """A model gives the light in a pixel. One of a grid is evaluated at each of the grid's places."""
    axes = next(
        (pair for pair in (("x_0", "y_0"), ("x_mean", "y_mean")) if {*pair} <= {*model.param_names}), None
    )
    if model.n_inputs != 2 or not axes:
        raise InputError(f"{name}: a PSF model must be a function of x and y, centred on its x_0 and y_0")
    places, model = np.array(getattr(model, "grid_xypos", [(0, 0)]), float), model.copy()
    y, x = (
        np.mgrid[
            -_RADIUS * _SAMPLING : _RADIUS * _SAMPLING + 1, -_RADIUS * _SAMPLING : _RADIUS * _SAMPLING + 1
        ]
        / _SAMPLING
    )
    planes = []
    for place in places:
        for axis, at in zip(axes, place, strict=True):
            setattr(model, axis, at)
        planes.append(plane := checked_stamp(name, np.asarray(model(x + place[0], y + place[1]))))
        plane /= plane.sum()
    mixture = partial(bilinear, places) if len(places) > 1 else None
    return GivenPsf(name, np.array(planes), _SAMPLING, mixture, is_effective=True)
