"""Parameters, with every field integrated out."""
