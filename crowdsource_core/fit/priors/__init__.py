"""Prior-based photometry: an image is measured at the places and shapes that other images have given."""
