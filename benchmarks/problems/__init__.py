"""The problems of every benchmark. `catalogue.py` lists them, and `base.py` says how to write one."""
