"""Detector × WIMP: expected rates for a step or any halo function, and where to tabulate them."""
