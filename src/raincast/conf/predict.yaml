defaults:
  - _self_
  - parts/command
  - parts/read
  - parts/trained
  - loss: null
  - model: pretrained

command: predict
source: ???           # radar files, a folder, a glob, a store, or dwd
output: nowcast.nc    # or .tif; may hold the issue time, as in "nowcast-%Y%m%d%H%M.nc"
time: null            # an earlier issue time
steps: 12
bridge: false         # nowcast across one missing frame, and say so in the file
probabilities: false
animation: false      # a GIF beside the output
points: null          # {name: [latitude, longitude]}, for a CSV beside the output
stale_min: 30         # older data is reported
watch: false
poll_s: null          # 0.2 for files, 30 for dwd
stop_after: null      # end watching after this many nowcasts
dwd:
  url: https://opendata.dwd.de/weather/radar/radolan/ry/
  timeout_s: 20
  retries: 3
  pause_s: 1
