"""A `Problem` as a `Model`: its levels, its work model, its checks, and the fields of u."""
