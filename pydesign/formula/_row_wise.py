"""Moved to dask/."""

from pydesign.dask._row_wise import variables_of

__all__ = ["variables_of"]
