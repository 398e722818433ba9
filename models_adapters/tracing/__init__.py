"""What a running model reads, writes and starts, and what it leaves in memory for the next run."""
