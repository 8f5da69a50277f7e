"""One module for each kind of file. Each has `open_*(path, name) -> Source`."""
