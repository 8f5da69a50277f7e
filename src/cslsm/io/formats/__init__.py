"""One module for each kind of file, with an `open_*(path, name) -> Source`, and what they share."""
