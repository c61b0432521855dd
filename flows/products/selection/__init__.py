"""The selection function of a run: its randoms, and the completeness of any cut."""
