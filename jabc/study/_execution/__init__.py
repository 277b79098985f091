"""Computes a study's cells, in this process, in local worker processes or on a Dask cluster."""
