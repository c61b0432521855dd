"""The survey: many tiles through Prefect and Dask, into one catalog."""

import os

import lazy_loader

# Prefect reads these when it is imported, and sends telemetry without them.
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
