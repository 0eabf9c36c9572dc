"""CSV tables in and out, and their dates."""
