"""Mock skies with their truth."""
