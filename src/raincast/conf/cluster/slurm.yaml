# @package _global_
# With -m, each job goes to Slurm. One that is pre-empted or runs out of time is requeued, and
# training carries on from its last.ckpt. Needs the `slurm` extra.
defaults:
  - override /hydra/launcher: submitit_slurm

resume: auto
hydra:
  launcher:
    nodes: ${oc.select:trainer.num_nodes,1}
    tasks_per_node: ${raincast.tasks:${oc.select:trainer.devices,1}}
    gpus_per_node: >-
      ${raincast.gpus:${oc.select:trainer.accelerator,cpu}, ${oc.select:trainer.devices,1},
      ${oc.select:model._target_,''}, ${oc.select:checkpoint,null},
      ${oc.select:baselines,[]}, ${.partition}}
    cpus_per_task: 8
    # From Slurm 22.05 to 23.02, srun does not take this from the job.
    setup: ["export SRUN_CPUS_PER_TASK=${..cpus_per_task}"]
    timeout_min: 720
    max_num_timeout: 20
    signal_delay_s: 120
