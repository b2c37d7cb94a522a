"""`Result`, its diagnostics, and its saved form."""
