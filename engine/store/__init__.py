"""The runs on disk: their format, the LMDB file under it, and the locks between processes."""
