"""Our figures beside those of the papers: docs/papers.md."""
