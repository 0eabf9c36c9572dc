"""Draw a nowcast of `pretrained` beside the observation: `first_picture.py PICTURE.png`."""

import sys
from pathlib import Path

import raincast

rain = raincast.read("raincast:sample")
past = rain.sel(time=slice("2018-05-16 22:15", "2018-05-16 22:30"))
forecast = raincast.load("pretrained").nowcast(past, steps=12)[2::3]
picture = Path(sys.argv[1])
picture.parent.mkdir(parents=True, exist_ok=True)
raincast.plot({"forecast": forecast, "observed": rain.sel(time=forecast.time)}).savefig(picture)
print(f"A forecast beside the observation is in {picture}")
