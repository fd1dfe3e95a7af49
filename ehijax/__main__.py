"""`python -m ehijax` is the command `ehijax`."""

from ehijax.cli import console

if __name__ == "__main__":
    console()
