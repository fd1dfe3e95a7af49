"""The verbs. Each chooses a quantity, asks `ehijax.profile` about it, and fills its result."""
