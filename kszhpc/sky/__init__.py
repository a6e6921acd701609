"""The geometry of the maps. interface.py says what a sky does, and `flat` and `sphere` do it."""
