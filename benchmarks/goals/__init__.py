"""Fronts and calibrations, against other optimisers."""
