"""A study: the schema of its tables, and from them its model and its plan."""
