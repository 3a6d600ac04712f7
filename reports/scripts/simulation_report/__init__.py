"""The parts of make_simulation.py."""
