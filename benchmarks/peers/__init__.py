"""Other people's optimisers. `catalogue.py` lists them, and `trial.py` is a problem as they see it."""
