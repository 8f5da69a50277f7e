"""Reading frames while a camera still delivers them. Nothing here writes, or holds a file open."""
