"""The survey: flows, the run folder, the merge and the command line."""
