# Log-cosh, plus a penalty on the power that is lost at wavelengths of up to 16 cells.
_target_: raincast.losses.WeightedSum
terms:
  logcosh:
    _target_: raincast.losses.LogCosh
  spectral:
    _target_: raincast.losses.Spectral
    octaves: 3
weights:
  spectral: 0.05
border: 0
