"""The PSF of a user's image: given, or built from its stars."""
