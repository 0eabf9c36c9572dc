# @package _global_
checkpoint: null  # a path, RainNet's Keras file or wandb://entity/project/name:alias; replaces model=
trust: false      # let a checkpoint build classes from outside raincast
calibrated: true  # use a checkpoint's probability matching or probability thresholds
layers: {}        # where a model's auxiliary predictors are, as +layers.NAME.path=PATH
model_name: ${hydra:runtime.choices.model}
