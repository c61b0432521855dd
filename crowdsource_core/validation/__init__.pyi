from .analysis import validate as validate
from .cuts import Cuts as Cuts
from .drawing import PsfMismatch as PsfMismatch
from .reference import read_reference as read_reference
from .results import Validation as Validation
from .simulate import simulate_coadds as simulate_coadds
from .simulate import simulate_tiles as simulate_tiles
