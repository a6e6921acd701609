"""What cosmology and the instruments predict: spectra, optical depth, galaxies, noise."""
