"""The sets of columns among which a solver chooses. `base.ColumnSet` says what each must give."""
