"""All reading and writing: tables, detector files and result files."""
