"""Verbs about the halo function, for one WIMP."""
