from .observation import Observation as Observation
from .photometry import fit_image as fit_image
from .photometry import force_photometry as force_photometry
from .regions.subregion_fit import FitResult as FitResult
from .settings import FitSettings as FitSettings
