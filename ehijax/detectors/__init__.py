"""The model of a detector: target, resolution, efficiency, data and background."""
