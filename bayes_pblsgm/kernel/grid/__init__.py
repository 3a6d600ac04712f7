"""Nodes that recompute only exact knots' bends. docs/lanes.md has the method."""
