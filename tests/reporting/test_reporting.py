import io

import numpy as np
import pandas as pd
from PIL import Image

from raincast.reporting.maps import map_png
from raincast.reporting.report import verdicts
from raincast.tables.spreadsheets import write_csv


def test_the_verdict_follows_the_interval_and_the_scores_direction():
    rows = [
        ("a", "", "mae", np.nan, 0.2, 0.1, 0.3, None),
        ("b", "", "mae", np.nan, 0.3, 0.2, 0.4, None),
        ("a", "b", "mae", np.nan, -0.1, -0.15, -0.05, 0.01),
        ("a", "", "csi", 1, 0.4, 0.3, 0.5, None),
        ("b", "", "csi", 1, 0.5, 0.4, 0.6, None),
        ("b", "a", "csi", 1, 0.1, -0.01, 0.2, 0.001),
    ]
    columns = ["model", "versus", "metric", "threshold", "value", "low", "high", "p_value"]
    answers = verdicts(pd.DataFrame(rows, columns=columns))
    assert [(row["score"], row["winner"], row["verdict"]) for row in answers] == [
        ("MAE", "a", "significant"),
        ("CSI 1", "b", "not significant"),
    ]


def test_no_data_dry_and_rain_look_different():
    picture = Image.open(io.BytesIO(map_png(np.float32([[np.nan, 0, 0.12, 15, 999]]))))
    assert len(picture.convert("RGB").getcolors()) == 5


def test_formulas_stay_text_and_negative_numbers_stay_numbers(tmp_path):
    write_csv(pd.DataFrame({"name": ["=1+1", " -a", "ok"], "value": [-1.5, 0, 2]}), tmp_path / "a")
    assert (tmp_path / "a").read_text() == "name,value\n'=1+1,-1.5\n' -a,0\nok,2\n"
