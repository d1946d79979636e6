"""What a Trainer needs to run on the strict device."""

from functools import cache

import torch

from . import NAME


@cache
def accelerator_class(package):
    class StrictAccelerator(package.accelerators.CPUAccelerator):
        def setup_device(self, device):
            assert device.type == NAME

        @staticmethod
        def parse_devices(devices):
            return [0]

        @staticmethod
        def get_parallel_devices(devices):
            return [torch.device(NAME, 0)]

    return StrictAccelerator


def trainer_options(package):
    package = getattr(package, "pytorch", package)
    strategy = package.strategies.SingleDeviceStrategy(torch.device(NAME, 0))
    return {"accelerator": accelerator_class(package)(), "strategy": strategy, "devices": 1}
