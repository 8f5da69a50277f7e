"""The torch modules. Nothing outside this package imports torch at module level."""
