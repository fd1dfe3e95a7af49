"""All that is done for the files of earlier releases. The rest of ehijax knows only today's.

`documents` completes the inputs of a parsed file, and `results` the results that are read from it.
"""
