"""See `ehijax.plot.figures`."""

from ehijax.plot.figures import figure_of, panels, save

__all__ = ["figure_of", "panels", "save"]
