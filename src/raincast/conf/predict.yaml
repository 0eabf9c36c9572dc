defaults:
  - _self_
  - parts/command
  - parts/read
  - parts/trained
  - loss: null
  - model: pretrained

command: predict
source: ???           # radar files, a folder, a glob, a store, a URL, raincast:sample or dwd
output: nowcast.nc    # or .tif; may hold the issue time, as in "nowcast-%Y%m%d%H%M.nc"
time: null            # an earlier issue time
steps: 12
bridge: false         # nowcast across one missing frame, and say so in the file
probabilities: false  # of reaching each of the model's own thresholds
thresholds: []        # mm/h; the probabilities of reaching just these
animation: false      # a GIF beside the output
points: null          # a table of name, latitude and longitude, or {name: [latitude, longitude]}
points_encoding: null # the table's code page, such as cp1251, if the guess is wrong
members: 0            # of an ensemble, which the output then holds too
seed: 0               # the same one gives the same members
areas: null           # GeoJSON, a GeoPackage or a shapefile, for a CSV beside the output
area_name: auto       # the field that names them; auto takes `name`, or their ids; null merges all
areas_crs: null       # if the file lacks it, as in EPSG:31466; `grid` for the grid's own x and y
areas_layer: null     # if it has several
totals: []            # mm; the probability that a point or area reaches each, from the members
quantiles: [0.1, 0.5, 0.9]  # of the members' totals
page: false           # an HTML viewer beside the output
heavy_rate: 10        # mm/h, whose probability the HTML viewer maps
device: auto          # of a network: a GPU if there is one; or cpu, cuda:1, ...
stale_min: 30         # older data is reported
watch: false
poll_s: null          # 0.2 for files, 30 for a server
stop_after: null      # end watching after this many nowcasts
dwd:
  url: https://opendata.dwd.de/weather/radar/radolan/ry/
  timeout_s: 20
  retries: 3
  pause_s: 1
