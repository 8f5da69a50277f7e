"""Pretraining the bundled weights, and fine-tuning them on a user's own stacks."""
