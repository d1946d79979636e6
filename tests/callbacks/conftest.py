import pytest

from . import project


@pytest.fixture(autouse=True)
def on_the_chosen_device(device, monkeypatch):
    monkeypatch.setattr(project, "ACCELERATOR", device.type)
    project.FITS.clear()
