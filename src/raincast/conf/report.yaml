defaults:
  - _self_
  - parts/command

command: report
run_dir: ???    # of a finished evaluation, whose report.html, figures/ and tables/ are drawn anew
names: {}       # display names, as +names.dense="Optical flow"
order: []       # the models that come first
models: []      # show only these, in this order
reference: null # the model from which the others' differences are taken; by default the evaluation's
scores: []      # show only these, by their names in scores.csv
thresholds: []  # and only at these
leads_min: []   # and only at these lead times, each of which also gets a table
intervals: false  # in LaTeX tables, give each score's 95% interval
ranges: false   # there, give the range over a model's seeds
marks: false    # there, mark with * each score that differs significantly from the reference's
width_cm: 18    # of the figures; a journal's column is about 8.5
crop: null      # of the maps: [first row, first column, rows, columns]; by default the evaluation's
by: null        # also pool the scores by year, season, month, hour, event or a column of `events`
events: null    # a table with the columns name, start and end, and any others
day_first: null # whether 03/04/2020 in that table is in April
encoding: null  # its code page, if the guess is wrong
