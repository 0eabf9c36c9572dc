# @package _global_
# What every command shares. raincast makes its own run folders, so Hydra writes nothing.
defaults:
  - override /hydra/job_logging: stdout
  - _self_

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${oc.select:run_dir,runs/${command}-${now:%Y%m%d-%H%M%S}}
  callbacks:
    sweep:
      _target_: raincast.runs.sweep.SweepStart
  help:
    app_name: raincast ${command}
    template: |
      usage: ${hydra.help.app_name} [-m] [group=option ...] [key=value ...]

      Groups:
      $APP_CONFIG_GROUPS
      Settings:
      $CONFIG
  job_logging:
    formatters:
      simple:
        format: "%(message)s"
    handlers:
      console:
        stream: ext://sys.stderr
    root:
      level: WARNING
    loggers:
      raincast:
        level: INFO
