"""Confidence limits on a number of signal events. Arrays in, arrays out, and no physics."""
