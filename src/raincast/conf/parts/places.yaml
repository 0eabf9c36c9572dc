# @package _global_
# The places that predict and evaluate warn.
points: null          # a table of name, latitude and longitude, or {name: [latitude, longitude]}
points_encoding: null # the table's code page, such as cp1251, if the guess is wrong
areas: null           # GeoJSON, a GeoPackage or a shapefile
area_name: auto       # the field that names them; auto takes `name`, or their ids; null merges all
areas_crs: null       # if the file lacks it, as in EPSG:31466; `grid` for the grid's own x and y
areas_layer: null     # if it has several
rules: null           # a table of level, mm, minutes, chance and place
rules_encoding: null
