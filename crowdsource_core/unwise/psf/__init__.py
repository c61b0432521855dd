"""The WISE PSF."""
