"""The bands of unWISE. All that differs from one band to another is in this table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from crowdsource_core.errors import InputError


@dataclass(frozen=True, kw_only=True)
class SurveyBand:
    """Pixel values are in Vega nanomaggies, and noise is that of a coadd of 160 frames."""

    ab_minus_vega: float
    sky_noise: float
    noise_floor: float
    """Added in quadrature to the noise that `invvar` gives."""
    shot_noise: float
    """The sigma of a source's own light, for each square root of a nanomaggy; `invvar` leaves it out."""
    saturation: float
    mask_bits: Mapping[str, tuple[int, ...]]
    """For the name of a flag, the bits of the coadd's mask that set it."""
    atlas_bit: int | None
    """Its bit in `epoch_bitmask` of the atlas of epochs; None if it has no epochs."""
    psf_file: str
    psf_sha256: str
    """Of the official model. The built-in one has the band's name in `unwise/psf/coefficients.json`."""
    plot_colour: str
    group: int = 0
    """The bands of the first group are fitted together, and each other band then follows alone."""
    binning: int = 1
    """The coadd's pixels across one of the detector's, and of the PSF model's."""
    is_total: bool = False
    """A flux is all the light of the PSF model, and not that of its central 19×19 pixels."""

    @property
    def shot_level(self) -> float:
        """The light that doubles a pixel's variance, at any depth."""
        return (self.sky_noise / self.shot_noise) ** 2


_SHARED_BITS = {"RESOLVED_GALAXY": (9,), "BIG_OBJECT": (10,), "NO_DEBLEND": (9,), "SHARP_ONLY": (7, 8)}

BANDS = {
    "w1": SurveyBand(
        ab_minus_vega=2.699,
        sky_noise=1.46,
        noise_floor=0.5,
        shot_noise=0.15,
        saturation=85000.0,
        mask_bits={
            "BRIGHT_STAR": (0, 1),
            "PSF_SPIKE": (27,),
            "GHOST": (25, 26),
            "FIRST_LATENT": (13, 14),
            "SECOND_LATENT": (17, 18),
            "HALO": (23,),
            "SATURATION": (4,),
            "GEOMETRIC_SPIKE": (29,),
            "BRIGHT_OFF_EDGE": (7,),
            "BRIGHT_STAR_CENTRE": (21,),
            **_SHARED_BITS,
        },
        atlas_bit=0,
        psf_file="psf_model_w1_neo7_unwisecat.fits",
        psf_sha256="6b365891f9cc1ea2469c5b3e626c9e43c31d955f2b1190cae51f9c752626935a",
        plot_colour="#2166ac",
    ),
    "w2": SurveyBand(
        ab_minus_vega=3.339,
        sky_noise=5.55,
        noise_floor=2.0,
        shot_noise=0.3,
        saturation=85000.0,
        mask_bits={
            "BRIGHT_STAR": (2, 3),
            "PSF_SPIKE": (28,),
            "GHOST": (11, 12),
            "FIRST_LATENT": (15, 16),
            "SECOND_LATENT": (19, 20),
            "HALO": (24,),
            "SATURATION": (5,),
            "GEOMETRIC_SPIKE": (30,),
            "BRIGHT_OFF_EDGE": (8,),
            "BRIGHT_STAR_CENTRE": (22,),
            **_SHARED_BITS,
        },
        atlas_bit=1,
        psf_file="psf_model_w2_neo7_unwisecat.fits",
        psf_sha256="de289083821d8045c584393c52a64e9678939d5469892e743090af0c8a9cc1fb",
        plot_colour="#b2182b",
    ),
    "w3": SurveyBand(
        ab_minus_vega=5.174,
        sky_noise=145.0,
        noise_floor=0.0,
        shot_noise=0.0,
        saturation=math.inf,
        mask_bits=_SHARED_BITS,
        atlas_bit=None,
        psf_file="psf_model_w3.fits",
        psf_sha256="bf39449b91233173f051ce4cc5aa2220740f809d58d6a637ee1365633bb949f1",
        plot_colour="#e08214",
        group=1,
        is_total=True,
    ),
    "w4": SurveyBand(
        ab_minus_vega=6.620,
        sky_noise=2660.0,
        noise_floor=0.0,
        shot_noise=0.0,
        saturation=math.inf,
        mask_bits=_SHARED_BITS,
        atlas_bit=None,
        psf_file="psf_model_w4.fits",
        psf_sha256="8161020dfca6dde22644bb3f0298b78110b6819918bfab12ebf6af6525a954f1",
        plot_colour="#542788",
        group=2,
        binning=2,
        is_total=True,
    ),
}
DEFAULT_BANDS = BLUE, RED = "w1", "w2"
"""A run fits these unless it is told otherwise, and the colour in a report or a validation is theirs."""
COLOUR_NAME = f"{BLUE} − {RED}".upper()


def check_bands(bands: Sequence[str]) -> None:
    if not bands or len(set(bands)) < len(bands) or not set(bands) <= BANDS.keys():
        raise InputError(f"bands {','.join(bands)!r}: choose one or more of {', '.join(BANDS)}")


def leading_bands(bands: Sequence[str]) -> tuple[str, ...]:
    """Those of some bands that are fitted together, and that the others follow."""
    check_bands(bands)
    first = min(bands, key=lambda band: BANDS[band].group)
    if BANDS[first].binning > 1:
        raise InputError(
            f"{first} is too coarse to be fitted alone: add a sharper band, as in {BLUE},{first}"
        )
    return tuple(band for band in bands if BANDS[band].group == BANDS[first].group)


def bands_with_epochs(bands: Sequence[str]) -> tuple[str, ...]:
    if not (found := tuple(band for band in leading_bands(bands) if BANDS[band].atlas_bit is not None)):
        raise InputError(f"{' and '.join(bands)}: no epochs exist, only the full depth; add {BLUE} or {RED}")
    return found


def mask_bits(band: str, *flags: str | None) -> int:
    """The bits of the coadd's mask that set any of these flags in a band, as one number."""
    return sum({1 << bit for flag in flags for bit in BANDS[band].mask_bits.get(str(flag), ())})
