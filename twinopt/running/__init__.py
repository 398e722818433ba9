"""Carrying out a study: where it runs, following it, and what the cache already holds for it."""
