"""One or two exact knots, integrated out on a grid. docs/lanes.md has the method."""
