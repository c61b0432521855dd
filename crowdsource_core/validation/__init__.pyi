from .analysis import validate as validate
from .cuts import Cuts as Cuts
from .reference import read_reference as read_reference
from .results import Validation as Validation
from .simulation.drawing import PsfMismatch as PsfMismatch
from .simulation.epochs import simulate_epochs as simulate_epochs
from .simulation.tiles import simulate_coadds as simulate_coadds
from .simulation.tiles import simulate_tiles as simulate_tiles
