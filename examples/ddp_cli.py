"""Both callbacks from a YAML file, on two CPU processes: python examples/ddp_cli.py --config examples/ddp_cli.yaml"""

import lightning as L
from lightning.pytorch.cli import LightningCLI
from project import Regressor, diabetes, loader


class Diabetes(L.LightningDataModule):
    def setup(self, stage):
        self.train_rows, self.held_out_rows, self.test_rows = diabetes(0.5, 0.2, 0.3)

    def train_dataloader(self):
        return loader(self.train_rows, shuffle=True)

    def calibration_dataloader(self):
        return loader(self.held_out_rows)

    def test_dataloader(self):
        return loader(self.test_rows)


if __name__ == "__main__":
    cli = LightningCLI(Regressor, Diabetes, run=False)
    cli.trainer.fit(cli.model, datamodule=cli.datamodule)
    cli.trainer.test(cli.model, datamodule=cli.datamodule)
