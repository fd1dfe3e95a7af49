"""Options that several verbs share, each group with its rules and the code that reads it."""
