"""What is observed and what is expected of it: maps, spectra and responses."""
