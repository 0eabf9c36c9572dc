# @package _global_
checkpoint: null  # a path, RainNet's Keras file or wandb://entity/project/name:alias; replaces model=
trust: false      # let a checkpoint build classes from outside raincast
calibrated: true  # use the cut-offs or the correction of intensities that a checkpoint holds
layers: {}        # where a model's extra layers are, as +layers.NAME.path=PATH
model_name: ${hydra:runtime.choices.model}
