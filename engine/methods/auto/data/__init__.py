"""What `auto` has been told, and what follows from that without a surrogate."""
