"""Heartbeats: the cardiac phase of a recording's volumes, and one averaged beat."""
