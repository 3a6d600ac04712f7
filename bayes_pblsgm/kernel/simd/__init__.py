"""SIMD vectors with one lane for each of several people, and the memory that they work in."""
