"""Distal outcomes and an event: values that each person has once, and that are regressed on their growth factors."""
