"""Functions of earlier releases that raincast itself no longer calls."""
