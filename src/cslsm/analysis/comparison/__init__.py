"""Comparing denoisers on the same data."""
