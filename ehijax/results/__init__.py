"""What every result is: its fields, notes, summary and charts."""
