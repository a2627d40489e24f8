"""Running a sweep's batches on the workers of a Dask cluster."""
