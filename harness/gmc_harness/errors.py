from gmc import Error


class BenchError(Error, ValueError):
    """The harness cannot do what was asked. The command exits with status 2."""
