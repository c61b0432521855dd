"""HEALPix maps of a run, and its selection function."""
