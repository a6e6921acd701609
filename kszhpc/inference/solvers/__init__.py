"""They know nothing of what they solve."""
