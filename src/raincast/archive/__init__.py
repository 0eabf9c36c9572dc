"""Where frames come from and stay: the store, ingest, feeds and the sample. No torch."""
