"""Selection schemes that take options. Every other scheme is given by its name."""

from pydesign.schemes._catalogue import HartleyRao, RandomGroups

__all__ = ["HartleyRao", "RandomGroups"]
