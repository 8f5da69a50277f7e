"""Assessing a result without a ground truth, by signal injection and recovery."""
