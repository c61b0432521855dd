"""What the fit is given."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.errors import InputError
from crowdsource_core.limits import check_image_size

from .user_arrays import above, filled, inverse_variance, pedestal_of

_WEIGHT_RANGE = 1e20


class DetailedPsf(NamedTuple):
    """The stamps of one place, with more that is known of the PSF."""

    stamps: Array
    sharp: Array | None = None
    """As in `Psf`."""
    around: Callable[[float, float], Array] | None = None
    """The stamps so much farther along x and y."""


PsfModel = Array | Callable[[float, float], Array | DetailedPsf]
"""A centred, odd, square stamp for each band, or a function of x and y that returns them."""


@dataclass(frozen=True)
class Observation:
    """Aligned images of one field, as (bands, rows, columns), and masks as (rows, columns).

    `weight` is the inverse variance. Stars under `saturated` are fitted from their wings, so those pixels
    should have no weight in the bands that saturate. Peaks under `no_deblend` are not split, and only sharp
    peaks are accepted under `sharp_only`. Images that have so few photons that many pixels are empty
    should say `counts_photons`: their sky is then a mean, and no lone photon is taken for a hot pixel.

    The arrays may have masks, whose pixels get no weight, and units, to which the weights are converted.
    """

    image: Image
    weight: Image
    saturated: Array | None = None
    no_deblend: Array | None = None
    sharp_only: Array | None = None
    counts_photons: bool = False

    def __post_init__(self) -> None:
        if getattr(self.image, "ndim", 0) == 3:
            bands, rows, columns = self.image.shape
            check_image_size("the image", rows, columns, bands)
        image = filled(self.image, np.nan)
        # An image on a pedestal keeps its digits until `levelled` takes that off.
        if image.dtype != np.float32 and not (image.ndim == 3 and any(map(pedestal_of, image))):
            image = image.astype(np.float32)
        object.__setattr__(self, "weight", np.asarray(inverse_variance(self.weight, self.image), np.float32))
        object.__setattr__(self, "image", image)
        for name in ("saturated", "no_deblend", "sharp_only"):
            if (mask := getattr(self, name)) is not None:
                object.__setattr__(self, name, np.asarray(filled(mask, False), bool))
        if self.image.ndim != 3 or not self.image.size:
            raise InputError(f"the image must have the shape (bands, rows, columns), not {self.image.shape}")
        check_image_size("the image", *self.shape, len(self.image))  # a list of bands had no shape before
        for name in ("weight", "saturated", "no_deblend", "sharp_only"):
            value, wanted = getattr(self, name), self.image.shape if name == "weight" else self.shape
            if value is not None and np.shape(value) != wanted:
                raise InputError(f"{name} has the shape {np.shape(value)}, but the image needs {wanted}")
        for band, sample in enumerate(self.weight[:, ::16, ::16]):
            typical = np.median(sample[sample > 0]) if (sample > 0).any() else 1
            if not 1 / _WEIGHT_RANGE < typical < _WEIGHT_RANGE:
                raise InputError(
                    f"band {band} has weights near {typical:.0e}, beyond single precision: rescale it"
                )

    @property
    def shape(self) -> tuple[int, int]:
        return self.image.shape[1], self.image.shape[2]

    @property
    def usable(self) -> Array:
        """Which pixels have a value and a weight."""
        return (self.weight > 0) & np.isfinite(self.weight) & np.isfinite(self.image)

    @property
    def typical_weight(self) -> Array:
        """The median weight of each band."""
        return np.median(np.nan_to_num(self.weight[:, ::16, ::16]).clip(0), axis=(1, 2))

    def levelled(self) -> tuple["Observation", Array]:
        """The observation in single precision, and the pedestal that was taken from each band for that."""
        if not any(pedestals := list(map(pedestal_of, self.image))):
            return self, np.zeros(len(pedestals))
        image = np.array(list(map(above, self.image, pedestals)), np.float32)
        return replace(self, image=image), np.array(pedestals, float)

    def __getitem__(self, box: tuple[slice, slice]) -> "Observation":
        masks: dict[str, Any] = {
            name: None if mask is None else mask[box] for name, mask in self.masks.items()
        }
        return replace(self, image=self.image[:, *box], weight=self.weight[:, *box], **masks)

    @property
    def masks(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("saturated", "no_deblend", "sharp_only")}
