"""Joint crowded-field photometry: arrays in, sources out."""

import lazy_loader

# Importing numba takes longer than `crowdsource status` may.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
