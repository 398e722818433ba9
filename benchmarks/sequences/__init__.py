"""Permutations against a local search, and the Optuna sampler against TPE."""
