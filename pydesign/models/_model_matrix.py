"""Moved to pydesign.columns._model_matrix."""

from pydesign.columns._model_matrix import *  # noqa: F403
