# Arguments of lightning.Trainer; add others with +trainer.NAME=...
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: null     # bf16-mixed to train on a GPU that has it, and else 32-true
max_epochs: 10
max_steps: -1
max_time: null      # "DD:HH:MM:SS"
gradient_clip_val: null
accumulate_grad_batches: 1
limit_train_batches: null
limit_val_batches: null
num_sanity_val_steps: 0
log_every_n_steps: 20
enable_progress_bar: true
