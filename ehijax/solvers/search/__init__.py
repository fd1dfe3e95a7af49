"""Searches over parameters in which the problem is not convex."""
