"""Synthetic volumes: the heart phantom, and random specimens for training."""
