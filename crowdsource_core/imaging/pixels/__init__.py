"""A user's pixels: reading them, and finding their gaps, sky and noise."""
