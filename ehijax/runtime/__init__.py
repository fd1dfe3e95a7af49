"""Compiling, the cache, and sharing work among cores, devices and clusters. It knows no physics."""
