"""What is computed from a fit: tables, diagnostics, predictions, robustness refits and saving."""
