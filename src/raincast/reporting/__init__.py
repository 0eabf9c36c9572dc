"""Score tables, figures, the HTML report and W&B panels."""
