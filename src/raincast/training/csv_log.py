"""One CSV log for a whole training, however often it is resumed."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from raincast.machine.files import write_atomically, writing


class CsvLog(Logger):
    """Writes each row at once to logs/version_N/metrics.csv in the run's `folder`.

    A resumed training repeats the steps since its last checkpoint, so their earlier rows are
    dropped. Lightning's own CSV logger would start a new file, and lose rows in a kill.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        numbers = [path.name.removeprefix("version_") for path in folder.glob("logs/version_*")]
        self.number = max(map(int, filter(str.isdigit, numbers)), default=0)
        self.path = folder / "logs" / f"version_{self.number}" / "metrics.csv"
        self.columns: list[str] = []

    @property
    def name(self) -> str:
        return "logs"

    @property
    def version(self) -> int:
        return self.number

    @property
    def save_dir(self) -> str:
        return str(self.folder)

    @property
    def log_dir(self) -> str:
        return str(self.path.parent)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """Do nothing, since config.yaml holds them."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        row = {name: x.item() if hasattr(x, "item") else x for name, x in metrics.items()}
        row["step"] = step or 0
        if not row.keys() <= set(self.columns):
            self._rewrite(row)
        with writing(self.path), self.path.open("a", newline="", encoding="utf-8") as file:
            csv.DictWriter(file, self.columns).writerow(row)

    def _rewrite(self, coming: Mapping[str, Any]) -> None:
        """Give the file the columns of the `coming` row."""
        text = self.path.read_text("utf-8") if self.path.exists() else ""
        whole_lines = text[: text.rfind("\n") + 1]
        rows = list(csv.DictReader(io.StringIO(whole_lines)))
        if not self.columns:
            rows = [row for row in rows if int(row["step"]) < coming["step"]]
        self.columns = sorted({*coming, *(rows[0] if rows else ())})
        content = io.StringIO()
        writer = csv.DictWriter(content, self.columns)
        writer.writeheader()
        writer.writerows(rows)
        write_atomically(self.path, content.getvalue())
