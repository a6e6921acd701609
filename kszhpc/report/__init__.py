"""Figures and pages made from finished runs."""
