"""`tune`: noise levels and constants by maximum likelihood."""
