"""What decides a model's results, and so whose stored runs it may use."""
