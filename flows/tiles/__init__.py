"""Tiles as Dask tasks: their graph, their dispatch and their faults."""
