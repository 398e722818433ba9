"""Keeping workers apart: a working folder for each, copying its files back, and locks on what they must share."""
