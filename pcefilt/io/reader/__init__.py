"""`read_data`: from a text file or a workbook to a table."""
