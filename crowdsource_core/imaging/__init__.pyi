from .photometry import fit_files as fit_files
from .result import ImageFit as ImageFit
