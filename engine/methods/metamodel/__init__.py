"""The buffer-metamodel paper's method, and its annealing on a fitted network."""
