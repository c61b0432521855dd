"""A run as a release: comparing it with the last one, and publishing it."""
