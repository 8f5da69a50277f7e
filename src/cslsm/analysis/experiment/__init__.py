"""An experiment: many recordings under the same settings, and their one table."""
