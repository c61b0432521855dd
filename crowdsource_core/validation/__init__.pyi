from .drawing import PsfMismatch as PsfMismatch
from .simulate import simulate_coadds as simulate_coadds
from .simulate import simulate_tiles as simulate_tiles
