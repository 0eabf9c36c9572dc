"""Splits, events, selection, augmentation and the LightningDataModule."""

from raincast.data.datamodule import RadarDataModule

__all__ = ["RadarDataModule"]
