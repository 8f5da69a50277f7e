"""Recordings of many volumes, in one process or on a Dask cluster."""
