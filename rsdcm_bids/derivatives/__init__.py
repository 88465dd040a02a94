"""Our own outputs: their names, formats and records, and the store that keeps them. Private."""
