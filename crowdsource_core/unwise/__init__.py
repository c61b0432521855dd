"""The unWISE survey: its tiles, files, noise, flags and PSF."""

import lazy_loader

# Importing numba takes longer than `crowdsource status` may.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
