# The CSV log alone.
wandb: null
log_checkpoints: false
