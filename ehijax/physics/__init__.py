"""Nuclei, kinematics, interactions and halos: everything that is not a detector."""
