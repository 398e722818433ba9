"""Stand-alone metamodels: their training data, their fit and their file."""
