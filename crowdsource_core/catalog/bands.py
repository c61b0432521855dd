"""The bands of unWISE. All that differs from one band to another is in this table."""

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
    atlas_bit: int
    """Its bit in `epoch_bitmask` of the atlas of epochs."""
    psf_file: str
    psf_sha256: str
    """Of the official model. The built-in one has the band's name in `unwise/psf/coefficients.json`."""
    plot_colour: str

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
}
DEFAULT_BANDS = BLUE, RED = "w1", "w2"
"""A run fits these unless it is told otherwise, and the colour in a report or a validation is theirs."""
COLOUR_NAME = f"{BLUE} − {RED}".upper()


def check_bands(bands: Sequence[str]) -> None:
    if not bands or len(set(bands)) < len(bands) or not set(bands) <= BANDS.keys():
        raise InputError(f"bands {','.join(bands)!r}: choose one or more of {', '.join(BANDS)}")


def mask_bits(band: str, *flags: str | None) -> int:
    """The bits of the coadd's mask that set any of these flags in a band, as one number."""
    return sum({1 << bit for flag in flags for bit in BANDS[band].mask_bits.get(str(flag), ())})
