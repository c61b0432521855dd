"""The fit over epochs: motions and light curves. Arrays in, sources out. Start reading at subregion.py."""
