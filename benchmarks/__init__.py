"""Measurements of speed, memory, coverage and agreement with published limits."""
