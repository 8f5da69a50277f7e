"""Following a camera while it records."""
