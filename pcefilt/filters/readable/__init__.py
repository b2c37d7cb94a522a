"""The filters as their equations read."""
