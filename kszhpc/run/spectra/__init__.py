"""kszhpc-spectra"""
