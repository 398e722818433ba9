"""How good is the point that an optimiser picks, for a given number of runs?"""
