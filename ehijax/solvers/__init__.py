"""Minimisers of the convex problem: arrays in, arrays out, no physics."""
