"""One search from its plan to its outcome: the loop that drives a method, its account of runs, and the confirmation."""
