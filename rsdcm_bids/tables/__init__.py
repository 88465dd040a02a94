"""Reading tables and arrays, however they were saved. Knows no BIDS. Private."""
