"""The velocity and the galaxies, compressed to their lowest multipoles, and what follows from those."""
