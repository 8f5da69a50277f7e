"""Masks, the forward model and its inverse step, scan geometry and simulation."""
