"""Statistics across people. Arrays in, arrays out. Private."""
