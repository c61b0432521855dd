"""Refinement of the PSF: its mean, its change across the image, and the error that is left."""
