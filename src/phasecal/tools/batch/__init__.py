"""Many pairs from one manifest, on local processes or a Dask cluster."""
