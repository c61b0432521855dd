"""Galaxies too large for a subregion, which are found and fitted on the whole image."""
