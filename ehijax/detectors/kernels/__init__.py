"""How a detector sees a true energy: the kernel of every rate, for signals and backgrounds."""
