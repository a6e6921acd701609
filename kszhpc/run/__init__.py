"""Whole jobs: config, dataset, solve, checkpoints, result."""
