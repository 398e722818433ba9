"""Which surrogate a long search should use."""
