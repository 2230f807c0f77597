"""The `Model` protocol, sample points, differences, their running sums, and the ledger of those."""
