"""Simulated skies, and measures of a catalog against a deeper one."""
