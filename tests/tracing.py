"""Whether this torch can compile and export the modules."""

import pytest
import torch

CAN_TRACE = torch.__version__ >= "2.13"
traces = pytest.mark.skipif(not CAN_TRACE, reason="older tracers reject parts of the forward pass")
