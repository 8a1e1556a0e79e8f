"""Many calibrations from one manifest, on local processes or a Dask cluster."""
