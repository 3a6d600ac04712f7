"""Files and DataFrames in, one validated and immutable panel out."""
