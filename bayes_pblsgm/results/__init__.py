"""What is computed from a fit: tables, diagnostics, people, comparison and saving."""
