"""Estimating when the rows are exposed, and the order of the masks."""
