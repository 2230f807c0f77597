"""`mifem study`: the two experiments of the paper, with multilevel Monte Carlo beside them."""
