"""What is drawn and compared: the sources, the PSF, the noise, and the scene that holds them."""
