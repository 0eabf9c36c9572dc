"""From plain settings to objects: checking their types, building them, and hiding secrets."""
