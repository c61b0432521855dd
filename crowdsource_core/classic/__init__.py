"""The call of the published crowdsource, so that a script written for it changes only its import."""

from . import crowdsource_base, psf
from .crowdsource_base import fit_im
from .psf import SimplePSF

__all__ = ["SimplePSF", "crowdsource_base", "fit_im", "psf"]
