from .settings import FitSettings as FitSettings
