"""Fields from other systems: weather models, stored forecasts and auxiliary predictors."""
