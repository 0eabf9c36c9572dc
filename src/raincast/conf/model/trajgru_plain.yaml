# @package _global_
# trajgru_small without motion compensation, as the other networks of experiment=networks are.
defaults:
  - trajgru_small

model:
  max_speed: null
data:
  augment:
    follow: false
