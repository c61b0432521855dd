"""What is made from a run: the report, the legacy files, and tables for Python."""
