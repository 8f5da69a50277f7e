"""The kinds of work. Each task starts jobs on the shared state, and holds their results."""
