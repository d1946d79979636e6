"""Whether this torch can compile and export the modules."""

import pytest
import torch
import torch.fx.config

CAN_TRACE = torch.__version__ >= "2.13"
traces = pytest.mark.skipif(not CAN_TRACE, reason="older tracers reject parts of the forward pass")

if CAN_TRACE:  # a stack trace for each node of a graph takes a tenth of the time of an export
    torch.fx.config.do_not_emit_stack_traces = True
