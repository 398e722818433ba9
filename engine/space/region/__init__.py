"""Constraints on variables: which points they allow, and how to draw and repair points under them."""
