"""Diagnostics that need only the fit itself."""
