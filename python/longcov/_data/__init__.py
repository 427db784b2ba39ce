"""From the caller's table to clean arrays, sorted by subject and time."""
