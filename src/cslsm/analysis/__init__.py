"""Metrics, assessment, tuning, comparisons and figures."""
