"""What the solvers maximise."""
