defaults:
  - _self_
  - parts/command
  - parts/read

command: ingest
source: ???    # files, folders, globs or URLs; raincast:radklim-yw or raincast:rydl
store: ???
start: null    # take only the frames from this time
end: null      # and up to this; a date includes its day
mirror: null   # the URL of a folder that stands in for a named archive's own
workers: null  # one per core, up to 16
strict: false  # stop at the first unreadable file
