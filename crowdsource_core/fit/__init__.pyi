from .observation import Observation as Observation
from .photometry import fit_image as fit_image
from .photometry import force_photometry as force_photometry
from .settings import FitSettings as FitSettings
from .subregion_fit import FitResult as FitResult
from .subregions import Subregion as Subregion
from .subregions import plan_subregions as plan_subregions
