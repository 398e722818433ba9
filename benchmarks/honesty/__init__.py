"""How often twinopt's intervals and confidences are wrong, on models whose exact values are known."""
