"""Work that is done tile by tile: where it runs, what is kept of it, and how far it has come."""

from .keys import digest
from .runner import Compute, each_tile, kept_tiles
from .store import Arrays, TileStore

__all__ = ["Arrays", "Compute", "TileStore", "digest", "each_tile", "kept_tiles"]
