"""Where several images lie: on which grids, how far off, and which can be fitted together."""
