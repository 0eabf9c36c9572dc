# @package read
# Only for what a file does not say itself; an error names the setting that is needed.
unit: null      # mm, mm/h, dBZ, kg m-2 s-1, ...
step_min: null  # the minutes that a frame covers
start: null     # NumPy files: the time of the first frame
times: null     # NumPy files: the time of every frame
row0: null      # north or south
cell_km: null
variable: null
zr: null        # [a, b] of Z = a R^b
