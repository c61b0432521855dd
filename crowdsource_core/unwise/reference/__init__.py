"""Tying a tile's places, motions and parallaxes to a catalog such as Gaia."""
