"""Metrics, profiles, tuning, comparisons and figures."""
