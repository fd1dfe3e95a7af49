"""`python -m ehijax` is the command `ehijax`."""

from ehijax.cli import console

console()
