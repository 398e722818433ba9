"""The Gaussian process and its kernel."""
