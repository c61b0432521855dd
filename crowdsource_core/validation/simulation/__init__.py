"""Simulated unWISE tiles with known sources."""
