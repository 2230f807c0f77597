"""The failures that the package explains to its user."""


class InputError(ValueError):
    """The request is wrong or cannot fit. The command line exits with status 2."""


class SolverError(RuntimeError):
    """A sample could not be computed. The command line exits with status 1."""


class SampleError(SolverError):
    """The sample at position `row` of a batch failed. Whoever drew the batch can name it."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row, self.cause = row, cause

    def __str__(self) -> str:
        return f"sample {self.row} of the batch: {self.cause}"
