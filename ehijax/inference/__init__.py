"""What users ask of the data: fits, bands, limits, verdicts and toys."""
