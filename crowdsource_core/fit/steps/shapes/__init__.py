"""Points, pairs and galaxies."""
