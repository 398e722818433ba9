"""The end of an experiment: choosing the winner among the finalists, and measuring it on fresh seeds."""
