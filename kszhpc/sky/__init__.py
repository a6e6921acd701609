"""The geometry of the maps. Only this package knows that they are flat; see flat.py."""
