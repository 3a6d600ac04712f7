"""From a wide, long or stacked table to people and occasions."""
