"""The catalog's statistics and errors, from a finished scene."""
