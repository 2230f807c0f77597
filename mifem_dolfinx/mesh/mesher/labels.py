"""Brings the names of a STEP file's faces and bodies through Gmsh, which reads only those of parts.

Gmsh does read colours, and follows them through assemblies. So each name gets a colour of its own.
"""

import re

# Each of red, green and blue has so many shades, far enough apart to outlast any rounding.
_SHADES = 32
_STEP = 255 // (_SHADES - 1)
_NAMED = re.compile(
    rb"#(\d+)\s*=\s*(?:ADVANCED_FACE|FACE_SURFACE|MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS)"
    rb"\s*\(\s*'((?:[^']|'')+)'\s*,"
)
_CONTEXT = re.compile(rb"#(\d+)\s*=\s*\(?\s*GEOMETRIC_REPRESENTATION_CONTEXT")
_STYLES = re.compile(rb"MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION|DRAUGHTING_MODEL\b")
_STYLE = """#{0}=COLOUR_RGB('',{red:.8f},{green:.8f},{blue:.8f});
#{1}=FILL_AREA_STYLE_COLOUR('',#{0});
#{2}=FILL_AREA_STYLE('',(#{1}));
#{3}=SURFACE_STYLE_FILL_AREA(#{2});
#{4}=SURFACE_SIDE_STYLE('',(#{3}));
#{5}=SURFACE_STYLE_USAGE(.BOTH.,#{4});
#{6}=PRESENTATION_STYLE_ASSIGNMENT((#{5}));
#{7}=STYLED_ITEM('',(#{6}),#{item});
#{8}=MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION('',(#{7}),#{context});
"""
_ENTITIES_OF_A_STYLE = 9

type Legend = dict[tuple[int, ...], tuple[int, str]]
"""The dimension and the name that each colour stands for."""


def coloured_by_name(step: bytes) -> tuple[bytes, Legend]:
    """Returns the file with a colour on each named face and body, and the legend of those."""
    context, end = _CONTEXT.search(step), step.rfind(b"ENDSEC")
    named = [
        (int(match[1]), (2 if b"FACE" in match[0].partition(b"(")[0] else 3, _text(match[2])))
        for match in _NAMED.finditer(step)
    ]
    names = sorted({name for _, name in named if name[1] not in ("", "NONE")})
    if not names or not context or end < 0 or len(names) >= _SHADES**3:
        return step, {}
    colours = {
        name: (n % _SHADES * _STEP, n // _SHADES % _SHADES * _STEP, n // _SHADES**2 * _STEP)
        for n, name in enumerate(names, start=1)
    }
    free, styles = 1 + max(map(int, re.findall(rb"#(\d+)\s*=", step))), []
    for item, name in named:
        if name in colours:
            red, green, blue = (shade / 255 for shade in colours[name])
            numbers = range(free, free := free + _ENTITIES_OF_A_STYLE)
            stated = {"item": item, "context": int(context[1])}
            styles.append(_STYLE.format(*numbers, red=red, green=green, blue=blue, **stated))
    plain = _STYLES.sub(b"REPRESENTATION", step[:end])  # The file's own colours no longer count.
    return plain + "".join(styles).encode() + step[end:], {c: name for name, c in colours.items()}


def _text(string: bytes) -> str:
    """Decodes a string of a STEP file, which spells other letters than ASCII in hexadecimal."""
    text = re.sub(r"[\r\n]", "", string.decode(errors="replace")).replace("''", "'")

    def letters(match: re.Match[str]) -> str:
        return bytes.fromhex(match[1] or f"00{match[2]}").decode("utf-16-be", errors="replace")

    return re.sub(r"\\X2\\((?:[0-9A-F]{4})+)\\X0\\|\\X\\([0-9A-F]{2})", letters, text).strip()
