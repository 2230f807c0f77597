"""Replaces the few statements of a script that no option and no file system can contain.

Every file passes through here as Gmsh asks for it, so it does not matter how it is included.
"""

import re
from collections.abc import Callable

EXIT = "/mifem-exit-with-status-"
"""The start of the path that a script asks for in place of an Exit statement."""

_STRING = rb"""\"[^"]*"|'[^']*'"""
_COMMENT = rb"//[^\n]*|/\*.*?(?:\*/|\Z)"
_THREADS = rb"(?:General\s*\.\s*|Mesh\s*\.\s*Max)NumThreads(?:[123]D)?(?=\s*[-+*/]?=[^=])"


def fit_to_run(script: bytes) -> bytes:
    """Returns a script that keeps its model, draws no pictures, and meshes on one thread.

    At Exit, Gmsh would delete its model, so the script asks for the file `EXIT` instead. Print
    fails without a window, and threads give another mesh each time.
    """

    def request(status: bytes) -> bytes:
        return b'Merge Sprintf("%s%%g", %s);' % (EXIT.encode(), status if status.strip() else b"0")

    return _replaced(_replaced(script, b"Exit", request), rb"Print(?!\s*\.)|" + _THREADS, _blank)


def without_transfinite(script: bytes) -> bytes:
    """Blanks the Transfinite statements, which would overrule any cell size."""
    return _replaced(script, b"Transfinite", _blank)


def with_copied_files(script: bytes, copy_of: Callable[[bytes], bytes]) -> bytes | None:
    """Returns a script that reads copies of its files and writes none, for want of an overlay.

    It returns None if the script computes a path, which no replacement of text can follow.
    """
    script = _replaced(script, rb"Save|CreateDir|Printf(?=[^;]*>)", _blank)
    script = re.sub(rb'Merge Sprintf\("%s[^;]*;' % EXIT.encode(), b"Abort;", script)
    path = rb"(?:\s*\(?\s*(?P<path>%s)(?=\s*\)?\s*[;)]))?" % _STRING
    pattern = rb"%s|%s|\b(?P<word>Include|Merge|ShapeFromFile|FileExists)\b%s"
    reads = [
        m for m in re.finditer(pattern % (_STRING, _COMMENT, path), script, re.DOTALL) if m["word"]
    ]
    if not all(match["path"] for match in reads):
        return None
    for match in reversed(reads):
        start, stop = match.span("path")
        script = b'%s"%s"%s' % (script[:start], copy_of(match["path"][1:-1]), script[stop:])
    return script


def _blank(rest: bytes) -> bytes:
    return b"\n" * rest.count(b"\n")  # Messages keep their line numbers.


def _replaced(script: bytes, keyword: bytes, replacement: Callable[[bytes], bytes]) -> bytes:
    """Replaces each statement that starts with this pattern by a function of the rest of it."""
    if b"\0" in script or not re.search(keyword, script):  # A script may merge binary files.
        return script
    pattern = rb"""(%s|%s)|\b(?:%s)\b((?:%s|[^;"'])*+);""" % (_STRING, _COMMENT, keyword, _STRING)
    return re.sub(pattern, lambda m: m[1] or replacement(m[2]), script, flags=re.DOTALL)
