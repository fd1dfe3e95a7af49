"""Reading and writing detectors, halos and results."""
