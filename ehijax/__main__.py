"""`python -m ehijax` is the command `ehijax`."""

import sys

from ehijax.cli import main

sys.exit(main())
