"""Reconstruction for compressive sensing light-sheet microscopy.

The names in `__all__` are the public interface. The modules behind them are internal, and load
when a name is first used.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
