"""LightningModules, learned and baseline alike, behind the one contract of `Nowcaster`."""
