"""Nearly all of the tests' time goes into compiling, so they ask XLA to optimise less."""

import os

from ehijax.cli.compiler import prefer_quick_compiles

prefer_quick_compiles()
os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {os.environ.get('XLA_FLAGS', '')}"
