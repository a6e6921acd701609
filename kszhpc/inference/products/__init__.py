"""Arrays that follow from a problem or its solution."""
