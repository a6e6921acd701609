"""Ranks, devices, signals and shared files. The only importer of mpi4py and mpi4jax."""
