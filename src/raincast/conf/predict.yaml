defaults:
  - _self_
  - parts/command
  - parts/read
  - parts/places
  - parts/blend
  - parts/trained
  - loss: null
  - model: pretrained

command: predict
source: ???           # radar files, a folder, a glob, a store, a URL, raincast:sample or dwd
output: nowcast.nc    # or .tif; may hold the issue time, as in "nowcast-%Y%m%d%H%M.nc"
time: null            # an earlier issue time, or [first, last] for a hindcast
steps: 12
bridge: false         # nowcast across one missing frame, and say so in the file
probabilities: false  # of reaching each of the model's own thresholds
thresholds: []        # mm/h; the probabilities of reaching just these
animation: false      # a GIF beside the output
members: 0            # of an ensemble, which the output then holds too
seed: 0               # the same one gives the same members
member_series: false  # write each member's series for each point and area
totals: []            # mm; the probability that a point or area reaches each, from the members
quantiles: [0.1, 0.5, 0.9]  # of the members' totals
page: false           # an HTML viewer beside the output
heavy_rate: 10        # mm/h, whose probability the HTML viewer maps
device: auto          # of a network: a GPU if there is one; or cpu, cuda:1, ...
stale_min: 30         # older data is reported
hold_min: 15          # a watch or a hindcast lifts a warning after so long in which it is not met
watch: false
poll_s: null          # 0.2 for files, 30 for a server
stop_after: null      # end watching after this many nowcasts
latest: null          # a dated output's fixed copy, with the status beside it; null is in latest/
keep_hours: null      # the age at which a watch deletes its own dated outputs
dwd:
  url: https://opendata.dwd.de/weather/radar/radolan/ry/
  timeout_s: 20
  retries: 3
  pause_s: 1
