"""Looking after a cache: listing, exporting and importing its runs."""
