"""Running a sweep's pieces on the workers of a Dask cluster."""
