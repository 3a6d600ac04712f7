"""Residuals that are autocorrelated, or whose SD changes with time. docs/lanes.md explains the parts."""
