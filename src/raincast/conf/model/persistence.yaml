_target_: raincast.models.extrapolation.Persistence
