"""Importing this module adds `svy` to Dask DataFrames: ``ddf.svy(design).mean("y")``."""

from pydesign._errors import import_extra as _optional
from pydesign.dask._accessor import DaskAccessor

__all__ = ["DaskAccessor"]

_optional("dask.dataframe.extensions", "dask").register_dataframe_accessor("svy")(DaskAccessor)
