# W&B, with a CSV log beside it.
wandb:
  mode: auto      # offline unless you have logged in or set WANDB_MODE; or online, offline
  project: ${oc.env:WANDB_PROJECT,raincast}
  entity: null
  name: null      # the run folder's
  group: null     # the sweep's
  tags: null
  timeout_s: 120  # the longest wait for W&B at the start and at the end
log_checkpoints: false
upload_timeout_s: 3600  # with log_checkpoints, the end may wait so much longer
