"""The public names."""

from ehijax.errors import AccuracyWarning, InputError

__all__ = ["AccuracyWarning", "InputError"]
