"""Compiles UFL forms safely when many ranks share one cache."""

import ufl
from dolfinx import fem

from mifem_dolfinx.cache import cache_directory, compile_lock


def compile_form(form: ufl.Form) -> fem.Form:
    """One rank compiles while the others wait. The result serves every level."""
    directory = cache_directory() / "forms"
    with compile_lock("forms"):
        # FFCx takes a source without its marker for a compile in progress. Under the lock
        # there is none, so such a source was left by a run that was killed.
        for source in directory.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        return fem.form(form, jit_options={"cache_dir": directory})
