"""Emission that follows the galaxies, and so mimics a velocity."""
