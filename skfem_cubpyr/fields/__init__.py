"""Functions of space and time, which know no equation: their values, instants and errors."""
