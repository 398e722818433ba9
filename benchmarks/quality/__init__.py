"""How good each method's pick is, beside the peers': docs/quality.md."""
