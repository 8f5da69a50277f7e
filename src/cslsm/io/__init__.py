"""Reading stacks, and writing volumes with their settings."""
