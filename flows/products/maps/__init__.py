"""HEALPix maps of a run."""
