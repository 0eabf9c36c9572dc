"""Where frames come from and are kept: the frame store, ingest, live feeds and the sample."""
