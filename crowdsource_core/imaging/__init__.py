"""Any images, in files or in memory, on any grids, and with or without weights, PSFs and a WCS."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
