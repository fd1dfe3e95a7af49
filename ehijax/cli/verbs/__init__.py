"""The verbs of the command. Each file here is one, and no list of them is kept.

A verb's module has three names:

- `HELP`: one line, as a plain string. `ehijax --help` reads it without importing the module.
- `add_options(parser)`: its options, and with `parser.rule` the checks that tie them together.
- `run(args)`: its work.

It may import JAX, but must compute nothing on import: the devices are chosen after parsing.
"""
