"""Detectors and a WIMP as −2 ln L, exactly and as a table for the solvers."""
