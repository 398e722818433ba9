"""Sweeps: many settings of many methods, repeated and ranked."""
