"""The run folder, its recipe and its files."""
