from .photometry import fit_files as fit_files
from .photometry import fit_images as fit_images
from .result import ImageFit as ImageFit
