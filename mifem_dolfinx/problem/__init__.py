"""What is solved: the expansion of the coefficient, the UFL forms and the built-in problems."""
