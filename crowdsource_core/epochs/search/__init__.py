"""The search for what a static fit gets wrong: fast movers and transients."""
