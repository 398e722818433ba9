"""The process that a model runs in: starting it, retrying its runs, and ending it with all that it started."""
