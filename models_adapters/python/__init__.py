"""Python models: a function or class in a file, or one handed over as an object."""
