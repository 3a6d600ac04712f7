"""Read a column's cells as numbers, dates, durations, covariates or weights."""
