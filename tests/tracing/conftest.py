import pytest

from gmc.tracing.pieces.replaying.pieces import Piece


@pytest.fixture
def runs(monkeypatch):
    """The kernels of each piece's plan that has run to its end."""
    kernels, run = [], Piece.__call__

    def watched(piece, *inputs):
        results = run(piece, *inputs)
        kernels.append([step.kernel for step in piece._plan.program.steps])
        return results

    monkeypatch.setattr(Piece, "__call__", watched)
    return kernels
