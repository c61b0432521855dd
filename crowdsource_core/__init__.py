"""The science of crowdsource-survey: the fit, the unWISE survey, and their validation."""

__version__ = "0.4.0"
