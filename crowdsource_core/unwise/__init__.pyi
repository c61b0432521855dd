from .frame import TileFrame as TileFrame
