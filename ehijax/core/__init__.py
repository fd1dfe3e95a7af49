"""Numerical and system plumbing that knows no physics."""
