"""The survey's tiles, and the pixel grid of each."""
