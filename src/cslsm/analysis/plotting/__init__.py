"""Figures and movies. They use no pyplot, so they work in any thread and with no display."""
