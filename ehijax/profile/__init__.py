"""The engine: over a convex set of halos, how low can −2 ln L go at a given value of a quantity?

`base.Profile` is that question. The *leaf* answers it for one set of halos at fixed energy scales.
Each option wraps a profile and is one itself, and `options.profile_of` puts them together.
"""
