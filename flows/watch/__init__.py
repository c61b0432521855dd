"""How a run is going: its progress, its status, the Survey page, and what Prefect shows."""
