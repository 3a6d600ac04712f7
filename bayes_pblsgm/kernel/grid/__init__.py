"""Adaptive quadrature over one or two exact knots. docs/lanes.md has the method."""
