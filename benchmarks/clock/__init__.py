"""The time to a good answer on 1 to 256 workers, beside other optimisers."""
