"""`fit_im`: our fit, with the published program's arguments and results."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.flags import nearest_pixels, outcome_flags, place_flags
from crowdsource_core.errors import InputError, did_you_mean
from crowdsource_core.fit import FitSettings, Observation, fit_image
from crowdsource_core.fit.user_arrays import filled
from crowdsource_core.unwise.legacy import TRANSPOSED

from .psf import FittedPSF

nodeblend_maskbit, sharp_maskbit = 2**30, 2**31
WITHOUT_EFFECT = """miniter maxiter nskyx nskyy ntilex ntiley derivcentroids maxstars fewstars
    psfvalsharpcutfac psfsharpsat verbose""".split()  # noqa: SIM905
"""These options only tune the published algorithm."""
_PUBLISHED = """x y flux passno dx dy dflux qf rchi2 fracflux fluxlbs dfluxlbs fwhm spread_model dspread_model
    fluxiso xiso yiso flags sky""".split()  # noqa: SIM905
_OURS = "flags_info", "dflux_total", "dx_total", "dy_total", "flux_model", "dflux_model", "extended"


def fit_im(
    im: ArrayLike,
    psf: Callable[[float, float], ArrayLike],
    weight: ArrayLike | None = None,
    dq: ArrayLike | None = None,
    *,
    refit_psf: bool = False,
    threshold: float = 5.0,
    **options: Any,
) -> tuple[Array, Array, Array, FittedPSF]:
    """Find and fit the sources of one image, in the conventions of the published crowdsource.

    Args:
        im: The image, as (rows, columns).
        psf: A `SimplePSF`, or any object that gives the stamp when it is called with a row and a column.
        weight: One over each pixel's sigma, and 0 where it has no data; or one such number for all.
        dq: Flags of each pixel, of which `nodeblend_maskbit` and `sharp_maskbit` steer the fit.
        refit_psf: Refine the PSF from the stars.
        threshold: The S/N that a new source needs.
        options: Any of `WITHOUT_EFFECT`. Every other is refused.

    Returns:
        The catalog as a structured array whose `x` is the row; the model, with the sky in it; the sky; and
        the PSF.

    Example:
        >>> stamp = np.exp(-(np.mgrid[-9:10, -9:10] ** 2).sum(0) / 3)
        >>> image = np.pad(500 * stamp / stamp.sum(), ((11, 10), (1, 20)))
        >>> (star,) = fit_im(image, SimplePSF(stamp), weight=1)[0]
        >>> [round(star[name]) for name in ("x", "y", "flux")]
        [20, 10, 500]
    """
    if refused := sorted(options.keys() - WITHOUT_EFFECT):
        hint = did_you_mean(refused[0], ["refit_psf", "threshold", "weight", *WITHOUT_EFFECT])
        raise InputError(f"fit_im cannot honour the option {refused[0]!r}, which may change the result{hint}")
    image = filled(im, np.nan)
    if image.ndim != 2:
        raise InputError(f"the image must have rows and columns, but has the shape {image.shape}")
    if weight is None or not callable(psf):
        raise InputError("fit_im needs a PSF object such as SimplePSF(stamp), and a weight of 1/sigma")
    inverse_sigma, flags = _like(image, "weight", weight), _like(image, "dq", 0 if dq is None else dq)
    no_deblend, sharp_only = (flags.astype(np.int64) & bit != 0 for bit in (nodeblend_maskbit, sharp_maskbit))
    weights = inverse_sigma.astype(float).clip(0)[None] ** 2
    fitted = fit_image(
        Observation(image[None], weights, no_deblend=no_deblend, sharp_only=sharp_only),
        lambda x, y: np.asarray(psf(float(round(y)), float(round(x))))[None],  # on a pixel, it is centred
        FitSettings(threshold=threshold, refine_psf=bool(refit_psf)),
        keep_images=True,
    )
    assert fitted.model is not None and fitted.sky is not None
    assert fitted.psf is not None and fitted.psf_centres is not None
    model, sky = fitted.model[0], fitted.sky[0]
    return _catalog(fitted.columns, flags), model + sky, sky, FittedPSF(fitted.psf[:, 0], fitted.psf_centres)


def _like(image: Array, name: str, values: ArrayLike) -> Array:
    if np.shape(values) not in ((), image.shape):
        raise InputError(f"{name} has the shape {np.shape(values)}, but the image has {image.shape}")
    return np.broadcast_to(filled(values, 0), image.shape)


def _catalog(fitted: Columns, dq: Array) -> Array:
    columns = fitted | {
        "flags": dq[nearest_pixels(fitted, dq.shape)].astype(np.int32),
        "flags_info": outcome_flags(fitted) | place_flags(fitted["saturated"], fitted["nebulous_by_band"]),
    }
    names = [*_PUBLISHED, *_OURS]
    arrays = [columns[TRANSPOSED.get(name, name)].ravel() for name in names]
    return np.asarray(
        np.rec.fromarrays(arrays, [(name, a.dtype) for name, a in zip(names, arrays, strict=True)])
    )
