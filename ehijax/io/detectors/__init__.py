"""Detector files: their format, the catalogue, and the way to a `Detector` and back."""
