"""The detector model, the files that describe one, and the catalogue."""
