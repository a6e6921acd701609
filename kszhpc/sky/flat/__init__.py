"""A flat patch of square pixels."""
