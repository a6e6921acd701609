"""The flat patch, its Fourier conventions, band-limited transforms and power spectra."""
