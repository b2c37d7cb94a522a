"""The updates, the readable filters, their compiled twins and the papers' algorithms."""
