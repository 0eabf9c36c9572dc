"""The frame store, the choice of sequences and the data module."""
