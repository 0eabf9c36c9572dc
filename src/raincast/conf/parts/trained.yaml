# @package _global_
checkpoint: null  # a path, RainNet's Keras file or wandb://entity/project/name:alias; replaces model=
trust: false      # let a checkpoint build classes from outside raincast
model_name: ${hydra:runtime.choices.model}
