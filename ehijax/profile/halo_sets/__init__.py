"""The convex sets of halos over which a leaf minimises. `base.HaloSet` says what each gives."""
