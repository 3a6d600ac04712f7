"""Open a file as a table of raw cells."""
