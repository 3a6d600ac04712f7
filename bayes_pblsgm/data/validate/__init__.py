"""Refuse data that cannot be fitted, and question data that looks mistaken."""
