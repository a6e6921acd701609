"""Any part of the sphere, on rings of equal latitude."""
