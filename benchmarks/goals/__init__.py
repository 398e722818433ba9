"""Fronts, risks and calibrations, against other optimisers."""
