"""Score models and tracks on the same cases, and report what was found."""
