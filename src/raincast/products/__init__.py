"""The files that raincast writes and reads back: nowcasts, time series and tables."""
