# @package _global_
run_dir: runs/${command}-${now:%Y%m%d-%H%M%S-%f}
seed: 0
