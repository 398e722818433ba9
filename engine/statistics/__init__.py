"""Estimates and intervals from a point's runs: of means, of risks, and of the worst of several means."""
