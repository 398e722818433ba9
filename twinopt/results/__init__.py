"""A run's result, its history, and the folder that they are saved in."""
