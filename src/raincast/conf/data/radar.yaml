# Your own radar data. The other data configs start from this one.
_target_: raincast.data.datamodule.RadarDataModule
path: ???               # a store, or raw files
read: ${read}
thin: 1                 # keep every n-th frame
coarsen: 1              # average blocks of n x n cells
sources: []             # several archives, each with a name, a share and the settings that differ
source: null            # the name of one of them, to use alone
steps: 12               # lead times that are scored
validation_steps: null  # lead times scored during training; null is `steps`
validation_cases: 300   # at most, of each source, evenly spread
border: 0               # cells at each edge that are not scored
domain: null            # use only the central square of this side
clutter_dbz: null       # echoes above this become 0 dBZ

# Each split is a fraction, [start, end], [[name, start, end], ...], a CSV of events, all or null.
split:
  train: 0.7
  validation: 0.15
  test: 0.15
  months: null          # limits training and validation
  day_first: null       # for dates such as 03/04/2020 in a CSV
  encoding: null        # a CSV's code page, such as cp1251, if the guess is wrong

selection:
  min_wet_fraction: 0.0
  wet_threshold: 0.125  # mm/h; 0 is any rain
  wet_of: valid         # or domain, which includes cells with no data
  every_min: null
  condition: null       # C1 to C6 of the TrajGRU thesis
  heavy: false
  stride: null          # sequences start so many frames apart
  validation:
    min_wet_fraction: ${..min_wet_fraction}
    every_min: ${..every_min}
    condition: ${..condition}
    heavy: ${..heavy}
    stride: ${..stride}
  test:
    min_wet_fraction: ${..min_wet_fraction}
    every_min: ${..every_min}
    condition: ${..condition}
    heavy: ${..heavy}
    stride: ${..stride}

weighting:              # draw by (mean rain / its average)^power, but at least floor
  power: 0
  floor: 0.1

augment:
  crop: null
  crop_tries: 1         # all but one in crop_tries^2 crops are drawn in proportion to their rain
  flip: false
  rotate: false
  zoom: [1, 1]
  intensity: [1, 1]
  drift: 0
  whole_cells: false    # drift by whole cells
  spoil: 0              # the fraction of sequences with a simulated outage in an older frame
  follow: false         # move the crop with the rain's mean motion, for a model with max_speed
  curriculum: []        # easier first batches, as [{until: 1000, leads: 2, crop: 60}, ...]
  timing: null          # random lead times and time steps, for the architecture of `pretrained`

batch_size: 2
samples_per_epoch: null  # an epoch ends with a validation; null is every sequence once
workers: null            # none on a CPU; beside a GPU, what the job's cores allow
memory_gb: null          # for decoded frames; null is 40% of what is free, and at most 2 on a CPU
start_method: null       # fork or spawn
