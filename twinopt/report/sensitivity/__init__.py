"""Which variables matter and how, from a surrogate of the search's runs."""
