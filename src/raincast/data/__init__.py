"""Splits, events, selection, augmentation and the LightningDataModule."""

from typing import TYPE_CHECKING

from raincast.machine.imports import names_from

if TYPE_CHECKING:
    from raincast.data.datamodule import RadarDataModule

__all__ = ["RadarDataModule"]
__getattr__ = names_from(__name__, {"RadarDataModule": "data.datamodule"})
