"""Aggregated Gaussian processes on GPflow: regional values and rasters in, pixel maps out."""

from importlib.metadata import version

import lazy_loader

from .backend.cuda import preload as _preload

__version__ = version("magg")
_preload()

# TensorFlow takes many seconds to import, so each name in __init__.pyi is loaded on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
