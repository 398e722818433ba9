"""The surrogates of `auto`: what they see, what they learn, and which points they put in the lead."""
