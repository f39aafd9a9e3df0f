"""Grids, planes, polygons and exact coverage. Nothing here opens a file, or knows of bags."""
