"""Zarr 3 groups and arrays in a `Location`."""
