"""How good a catalog is: simulated skies, artificial stars, and comparisons with deeper tables."""

import lazy_loader

# The simulator should not wait for astropy and matplotlib, which only the analysis needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
