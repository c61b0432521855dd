"""Cutting an image into subregions, fitting each, and joining them again."""
