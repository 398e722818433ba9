"""Runs a second, and scaling: docs/performance.md."""
