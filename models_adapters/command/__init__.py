"""Any program as a model: its command line, its files, and reading its results."""
