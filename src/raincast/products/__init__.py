"""What raincast writes and reads back: nowcasts, series, track tables, spreadsheets. No torch."""
