"""Mask registration: how the given masks lie on the camera. Start at `estimate`."""
