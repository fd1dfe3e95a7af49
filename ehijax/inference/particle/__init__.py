"""Verbs about the WIMP: its mass, couplings and cross section."""
