defaults:
  - _self_
  - parts/command
  - parts/read

command: ingest
source: ???    # a file, folder, glob or list of them
store: ???
workers: null  # one per core, up to 16
strict: false  # stop at the first unreadable file
