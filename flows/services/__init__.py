"""The Dask cluster, Slurm, and the Prefect server."""
