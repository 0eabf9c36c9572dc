# @package read
# Only for what a file does not say itself; an error names the setting that is needed.
unit: null      # mm, mm/h, dBZ, kg m-2 s-1, ...
step_min: null  # the minutes that a frame covers
start: null     # the time of the first frame
times: null     # the time of every frame
row0: null      # north or south
cell_km: null
variable: null
crs: null       # the projection of x and y, as in EPSG:3006
zr: null        # [a, b] of Z = a R^b
scale: null     # images: [gain, offset]
nodata: null    # images: the code for no data
axes: null      # of a bare array, if not [event, time, y, x] or [time, y, x]
benchmark: null # sevir, shanghai or hko7, which the data configs of those names set
size: null      # shrink a benchmark's frames to so many cells a side
box: null       # take only [south, west, north, east], in degrees
separate_events: null  # true for undated events: (event, time, y, x), or a file or folder for each
