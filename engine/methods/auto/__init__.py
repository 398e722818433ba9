"""The default method. docs/how-it-works/search.md describes it."""
