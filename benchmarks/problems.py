"""A seeded generator of problems whose means have closed forms, each of a kind that can mislead.

Every kind draws its own positions, contrasts, degree, tolerance, dimension and mesh. A problem is
written as a user would: as a file and a `.geo` script, with UFL only for a form of its own.
"""

from dataclasses import replace
from math import exp, log, pi, sqrt, tanh
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ufl
from scipy.integrate import quad
from scipy.special import ndtri, roots_hermitenorm, roots_legendre

import mifem_dolfinx as mifem

FLOW = '[dirichlet]\nleft = 1\nright = 0\n[quantities.G]\nflux = "right"\n'
ENDS, HEATED = "[dirichlet]\nleft = 0\nright = 0\n", "[[load]]\nvalue = 1\n[quantities.G]\n"
LOGNORMAL = 'law = "normal"\ntransform = "exp"'
OCC = 'SetFactory("OpenCASCADE"); e = 1e-4;\n'
SIDES = """
Physical {0}("left") = {0} In BoundingBox{{-e, -e, -e, e, 2, 2}};
Physical {0}("right") = {0} In BoundingBox{{1 - e, -e, -e, 2, 2, 2}};
"""


class Case(NamedTuple):
    problem: mifem.Problem
    options: dict
    mean: float
    """The true mean of the quantity G."""


class Factor(NamedTuple):
    """A random factor c on the whole coefficient, with a quadrature rule for its law."""

    keys: str
    """The keys of `[coefficient]`, in which {0} stands for the rest of A."""
    values: np.ndarray
    weights: np.ndarray

    def mean(self, function):
        return float(self.weights @ [function(c) for c in self.values])


def normal_rule(count=80):
    points, weights = roots_hermitenorm(count)
    return points, weights / weights.sum()


class Draw:
    """The random choices for one problem, whose files go into a folder."""

    def __init__(self, seed, kind, folder):
        self.random, self.folder = np.random.default_rng([seed, *kind.encode()]), Path(folder)

    def uniform(self, low, high):
        return float(self.random.uniform(low, high))

    def spread(self, low, high):
        """Returns a number whose logarithm is uniform."""
        return exp(self.uniform(log(low), log(high)))

    def choice(self, *choices):
        return choices[self.random.integers(len(choices))]

    def factor(self):
        if self.choice(True, False):
            sigma, (points, weights) = self.uniform(0.05, 0.6), normal_rule(20)
            keys = f'mean = "log({{0}})"\nmodes = [{sigma}]\n{LOGNORMAL}'
            return Factor(keys, np.exp(sigma * points), weights)
        width, (points, weights) = self.uniform(0.1, 1.2), roots_legendre(20)
        keys = f'mean = "{{0}}"\nmodes = ["{width} * ({{0}})"]'
        return Factor(keys, 1 + width * points / 2, weights / 2)

    def box(self, dim):
        """Returns the unit square or cube: the built-in one, or a script for an irregular mesh."""
        if self.choice(True, False, False):
            return "square" if dim == 2 else "cube"
        shape = "Rectangle(1) = {0, 0, 0, 1, 1};" if dim == 2 else "Box(1) = {0, 0, 0, 1, 1, 1};"
        size = self.uniform(0.12, 0.5) if dim == 2 else self.uniform(0.4, 1)
        sides = SIDES.format("Curve" if dim == 2 else "Surface")
        return f"{OCC}{shape} MeshSize{{:}} = {size};{sides}"

    def case(self, mesh, degree, coefficient, rest, mean, **options):
        """Writes the files. `mesh` is the name of a built-in one, or a script."""
        table = f'builtin = "{mesh}"'
        if ";" in mesh:
            (self.folder / "mesh.geo").write_text(mesh + "\n")
            table = 'file = "mesh.geo"'
        element = f"[element]\ndegree = {degree}\n" if degree else ""
        text = f"[mesh]\n{table}\n{element}[coefficient]\n{coefficient}\n{rest}"
        (self.folder / "problem.toml").write_text(text)
        return Case(mifem.load_problem(self.folder / "problem.toml"), options, mean)


def sines(draw, dim):
    """Returns the load table of a product of sines, and that product as a function."""
    waves = [draw.choice(1, 1, 2, 3) if dim == 2 else 1 for _ in range(dim)]
    product = " * ".join(f"sin({k} * pi * {axis})" for k, axis in zip(waves, "xyz", strict=False))
    load = f'[[load]]\nvalue = "{pi**2 * sum(k * k for k in waves)} * {product}"\n'
    return load, lambda point: float(np.prod(np.sin(pi * np.multiply(waves, point))))


def point(draw):
    """The value of a smooth solution anywhere in a cell."""
    dim, c = draw.choice(2, 2, 2, 3), draw.factor()
    degree = draw.choice(1, 2, 2, 3, 4) if dim == 2 else draw.choice(None, 2, 3)
    place, (load, u) = [draw.uniform(0.03, 0.97) for _ in range(dim)], sines(draw, dim)
    rest = f"{load}[quantities.G]\npoint = {place}\n"
    atol = draw.spread(1e-4 if dim == 2 and degree > 1 else 2e-3, 2e-2)
    mean = u(place) * c.mean(lambda c: 1 / c)
    return draw.case(draw.box(dim), degree, c.keys.format(1), rest, mean, atol=atol)


def layer_resistance(profile, place, width):
    marks = [place + width * k for k in (-6, -3, -1, 0, 1, 3, 6)]
    return quad(lambda x: 1 / profile(x), 0, 1, points=marks, limit=400, epsabs=1e-12)[0]


def barrier(draw):
    """A thin smooth layer across the flow, which resists like the integral of 1/A."""
    dim, c = draw.choice(2, 2, 2, 2, 3), draw.factor()
    width = draw.spread(1e-3, 0.03) if dim == 2 else draw.spread(0.02, 0.05)
    place, depth = draw.uniform(0.3, 0.7), draw.uniform(1, 7 if dim == 2 else 3)
    A = f"exp(-{depth} * exp(-((x - {place}) / {width})^2))"
    R = layer_resistance(lambda x: exp(-depth * exp(-(((x - place) / width) ** 2))), place, width)
    mean, rtol = c.mean(lambda c: c) / R, draw.spread(1e-2, 0.2)
    return draw.case(draw.box(dim), draw.choice(1, 2), c.keys.format(A), FLOW, mean, rtol=rtol)


def channel(draw):
    """A thin layer along the flow, smooth or sharp, which conducts like the integral of A."""
    c, place = draw.factor(), draw.uniform(0.2, 0.8)
    if draw.choice(True, True, False):
        width, contrast = draw.spread(1e-3, 0.03), draw.spread(3, 1000)
        shape, area = f"exp(-((y - {place}) / {width})^2)", sqrt(pi) * width
    else:
        width, contrast = draw.spread(3e-3, 0.03), draw.spread(2, 20)
        shape, area = f"(abs(y - {place}) < {width})", 2 * width
    A, mean = f"1 + {contrast} * {shape}", c.mean(lambda c: c) * (1 + contrast * area)
    rtol = draw.spread(2e-2, 0.2)
    return draw.case(draw.box(2), draw.choice(1, 2), c.keys.format(A), FLOW, mean, rtol=rtol)


def jump(draw):
    """An interface that cuts cells, with a random material beyond it."""
    dim, place = draw.choice(2, 2, 2, 3), draw.uniform(0.1, 0.9)
    shift, sigma, (points, weights) = draw.uniform(-5, 5), draw.uniform(0.1, 1), normal_rule()
    beyond = f"(x > {place})"
    keys = f'mean = "{shift} * {beyond}"\nmodes = ["{sigma} * {beyond}"]\n{LOGNORMAL}'
    mean = weights @ (1 / (place + (1 - place) * np.exp(-shift - sigma * points)))
    rtol = draw.spread(3e-3 if dim == 2 else 5e-2, 0.1)
    return draw.case(draw.box(dim), draw.choice(1, 2), keys, FLOW, float(mean), rtol=rtol)


def checkerboard(draw):
    """Four squares of two materials, which by Keller's duality conduct like √(A₁ A₂)."""
    squares = [
        f"Rectangle({n + 1}) = {{{n % 2 / 2}, {n // 2 / 2}, 0, 0.5, 0.5}};" for n in range(4)
    ]
    mesh = f"{OCC}{' '.join(squares)} Coherence; MeshSize{{:}} = {draw.uniform(0.15, 0.5)};"
    mesh += 'Physical Surface("black") = {1, 4}; Physical Surface("white") = {2, 3};'
    contrast, sigma = draw.spread(2, 200), draw.uniform(0.05, 0.6)
    modes = [f"{sigma} * inside('{name}')" for name in ("black", "white")]
    keys = f"mean = \"{log(contrast)} * inside('black')\"\nmodes = {modes}\n"
    keys += LOGNORMAL
    mean, rtol = sqrt(contrast) * exp(sigma**2 / 4), draw.spread(2e-2, 0.3)
    return draw.case(
        mesh + SIDES.format("Curve"), draw.choice(1, 2, 3), keys, FLOW, mean, rtol=rtol
    )


def well(draw):
    """A small round hole, off the centre of a disc or in the centre of a ball."""
    c, rest = draw.factor(), '[dirichlet]\nfar = 1\nwell = 0\n[quantities.G]\nflux = "well"\n'
    if draw.choice(2, 2, 2, 3) == 3:
        r = draw.spread(0.03, 0.3)
        mesh = f"""{OCC}Sphere(1) = {{0, 0, 0, 1}}; Sphere(2) = {{0, 0, 0, {r}}};
        BooleanDifference{{Volume{{1}}; Delete;}}{{Volume{{2}}; Delete;}} Mesh.MeshSizeMax = 0.6;
        near[] = Surface In BoundingBox{{-0.4, -0.4, -0.4, 0.4, 0.4, 0.4}};
        far[] = Surface{{:}}; far[] -= near[]; Mesh.MeshSizeFromCurvature = 8;
        Physical Surface("well") = near[]; Physical Surface("far") = far[];"""
        flux, degree, rtol = 4 * pi / (1 / r - 1), None, draw.spread(1e-2, 0.1)
    else:
        R = draw.spread(1, 1000)
        r, shift = R * draw.spread(1e-4, 0.1), R * draw.uniform(0, 0.7)
        mesh = f"""{OCC}Circle(1) = {{0, 0, 0, {R}}}; Circle(2) = {{{shift}, 0, 0, {r}}};
        Curve Loop(1) = {{1}}; Curve Loop(2) = {{2}}; Plane Surface(1) = {{1, 2}};
        Physical Curve("far") = {{1}}; Physical Curve("well") = {{2}};"""
        flux = 2 * pi / np.arccosh((R**2 + r**2 - shift**2) / (2 * R * r))
        degree, rtol = draw.choice(1, 2, 3), draw.spread(2e-3, 0.1)
    return draw.case(mesh, degree, c.keys.format(1), rest, flux * c.mean(lambda c: c), rtol=rtol)


def corner(draw):
    """A re-entrant corner or edge, at which u = r^λ sin λθ. The load is 0, and G its flux."""
    dim, c = draw.choice(2, 2, 3), draw.factor()
    angle = draw.uniform(1.15, 1.95) * pi
    turns = np.linspace(0, angle, 5)
    corners = [(0, 0), *zip(np.cos(turns), np.sin(turns), strict=True)]
    size = draw.uniform(0.3, 0.7) if dim == 2 else draw.uniform(0.5, 0.9)
    mesh = "".join(f"Point({n + 1}) = {{{x}, {y}, 0, {size}}};" for n, (x, y) in enumerate(corners))
    mesh += "".join(f"Line({n + 1}) = {{{n + 1}, {(n + 1) % 6 + 1}}};" for n in range(6))
    mesh += "Curve Loop(1) = {1:6}; Plane Surface(1) = {1};"
    if dim == 2:
        mesh += 'Physical Curve("sides") = {1:6};'
    else:
        mesh += 'v[] = Extrude{0, 0, 1}{Surface{1};}; Physical Surface("sides") = {v[{2:7}]};'
    exponent = pi / angle

    def u(x):
        theta = np.arctan2(x[1], x[0]) % (2 * pi)
        theta = np.where(theta > (angle + 2 * pi) / 2, 0, theta)
        return np.hypot(x[0], x[1]) ** exponent * np.sin(exponent * theta)

    # The energy is ∫ λ² r^(2λ − 2) over four equal triangles.
    half = angle / 8
    energy = (
        8 * exponent / 2 * quad(lambda t: (np.cos(half) / np.cos(t)) ** (2 * exponent), 0, half)[0]
    )
    rest = '[quantities.G]\nintegral = "A * dot(grad(u), grad(u))"\n'
    degree = draw.choice(1, 2, 3) if dim == 2 else draw.choice(None, 1, 2)
    rtol = draw.spread(5e-4 if dim == 2 else 5e-3, 5e-2)
    case = draw.case(mesh, degree, c.keys.format(1), rest, energy * c.mean(lambda c: c), rtol=rtol)
    return case._replace(problem=replace(case.problem, dirichlet={"sides": u}))


def conductor(draw):
    """A floating or an insulating block of extreme contrast, between two others."""
    dim, c, cuts = (
        draw.choice(2, 2, 3),
        draw.factor(),
        [draw.uniform(0.2, 0.4), draw.uniform(0.6, 0.8)],
    )
    shape = (
        "Rectangle({}) = {{{}, 0, 0, {}, 1}};" if dim == 2 else "Box({}) = {{{}, 0, 0, {}, 1, 1}};"
    )
    ends = [0, *cuts, 1]
    mesh = OCC + "".join(shape.format(n + 1, ends[n], ends[n + 1] - ends[n]) for n in range(3))
    mesh += f"Coherence; MeshSize{{:}} = {draw.uniform(0.2, 0.5) * (dim - 1)};"
    mesh += f'Physical {"Surface" if dim == 2 else "Volume"}("block") = {{2}};'
    mesh += SIDES.format("Curve" if dim == 2 else "Surface")
    contrast = draw.spread(1e6, 1e13) ** draw.choice(1, 1, -1)
    A, width = f"(1 - inside('block') + {contrast} * inside('block'))", cuts[1] - cuts[0]
    mean, rtol = c.mean(lambda c: c) / (1 - width + width / contrast), draw.spread(3e-3, 3e-2)
    solver = draw.choice("auto", "petsc")
    return draw.case(
        mesh, draw.choice(1, 2), c.keys.format(A), FLOW, mean, rtol=rtol, solver=solver
    )


def torsion_of_a_box(sides):
    """Returns ∫ u for −Δu = 1 with u = 0 on all sides, by the sine series across all but one."""
    *across, length = sorted(sides, reverse=True)
    odd = np.meshgrid(*[np.arange(1, 1500, 2.0)] * len(across))
    k = pi * np.sqrt(sum((n / side) ** 2 for n, side in zip(odd, across, strict=True)))
    shares = np.prod(
        [8 * side / (pi * n) ** 2 for n, side in zip(odd, across, strict=True)], axis=0
    )
    return float(np.sum(shares / k**2 * (length - 2 * np.tanh(k * length / 2) / k)))


def slab(draw):
    """A thin plate or strip in flat cells, with a boundary layer at its rim."""
    dim, c, layers = draw.choice(2, 2, 3), draw.factor(), draw.choice(2, 3, 6)
    if dim == 2:
        thickness, size = draw.spread(0.005, 0.3), draw.uniform(0.1, 0.3)
        base = "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};"
        extrusion = f"Extrude{{0, {thickness}, 0}}{{Line{{1}}; Layers{{{layers}}};}}"
        degree, rtol = draw.choice(1, 2), draw.spread(2e-3, 0.05)
    else:
        thickness, size = draw.spread(0.08, 0.3), draw.uniform(0.25, 0.5)
        base = "Rectangle(1) = {0, 0, 0, 1, 1};"
        extrusion = f"Extrude{{0, 0, {thickness}}}{{Surface{{1}}; Layers{{{layers}}};}}"
        degree, rtol = None, draw.spread(1e-2, 0.05)
    mesh = f"{OCC}{base} MeshSize{{:}} = {size}; {extrusion}"
    mean = torsion_of_a_box([1] * (dim - 1) + [thickness]) * c.mean(lambda c: 1 / c)
    return draw.case(mesh, degree, c.keys.format(1), f'{HEATED}integral = "u"', mean, rtol=rtol)


def heavy_tail(draw):
    """Lognormal strips along the flow, each with a factor of its own or with several."""
    count, sigma = draw.choice(1, 1, 2, 4), draw.uniform(1.2, 2.6)
    if draw.choice(True, False):
        modes = [f"{sigma} * (floor({count} * y) == {n})" for n in range(count)]
    else:
        shares = draw.random.dirichlet(np.ones(count))
        modes = [str(draw.choice(-1, 1) * sigma * sqrt(share)) for share in shares]
    mesh = f"""{OCC}Rectangle(1) = {{0, 0, 0, 1, 1}}; Transfinite Curve{{:}} = 5;
    Transfinite Surface{{1}};{SIDES.format("Curve")}"""
    keys, rtol = f"modes = {modes}\n{LOGNORMAL}", draw.spread(1e-2, 0.2)
    sampler = draw.choice("sobol", "sobol", "plain", "symmetric")
    return draw.case(mesh, 1, keys, FLOW, exp(sigma**2 / 2), rtol=rtol, sampler=sampler)


def rare_event(draw):
    """The chance that the head at an inflow passes a limit, with or without a mesh error."""
    count, sigma, chance = draw.choice(1, 1, 3, 8), draw.uniform(0.3, 1.2), draw.spread(1e-5, 0.1)
    modes = [sigma * sqrt(share) for share in draw.random.dirichlet(np.ones(count)).tolist()]
    slope = draw.choice(0, draw.uniform(-2, 2))
    head = (1 - exp(-slope)) / slope if slope else 1
    keys = f'mean = "{slope} * x"\nmodes = {modes}\n{LOGNORMAL}'
    rest = (
        '[dirichlet]\nleft = 0\n[[load]]\nvalue = 1\non = "right"\n[quantities.G]\nover = "right"\n'
    )
    rest += f'integral = "u > {head * exp(-sigma * ndtri(chance))}"\n'
    tolerance = draw.choice(
        {"rtol": draw.spread(0.05, 0.3)}, {"atol": chance * draw.spread(0.1, 3)}
    )
    return draw.case(draw.box(2), draw.choice(1, 2), keys, rest, chance, **tolerance)


def threshold(draw):
    """The area in which a parabola exceeds a limit."""
    sigma, limit = draw.uniform(0.1, 0.8), draw.uniform(0.02, 0.15)
    keys, rest = f"modes = [{sigma}]\n{LOGNORMAL}", f'{ENDS}{HEATED}integral = "u > {limit}"'

    def area(s):
        return sqrt(max(1 - 8 * limit * exp(sigma * s), 0)) * exp(-s * s / 2) / sqrt(2 * pi)

    mean, atol = quad(area, -12, -log(8 * limit) / sigma)[0], draw.spread(5e-3, 5e-2)
    return draw.case(draw.box(2), draw.choice(1, 2), keys, rest, mean, atol=atol)


def own_form(draw):
    """A scaled or anisotropic form, or one with a reaction or a drift, with either family."""
    c, family = draw.factor(), draw.choice("lagrange", "dg")
    along, across, rate, drift = 1.0, 1.0, 0.0, 0.0
    match draw.choice("scaled", "anisotropic", "reaction", "drift"):
        case "scaled":
            along = across = draw.spread(0.2, 5)
        case "anisotropic":
            along = draw.spread(0.02, 50)
        case "reaction":
            rate = draw.spread(1, 3000)
        case "drift":
            drift = draw.uniform(-20, 20)

    def form(A, u, v, on):
        diffusion = on.field(along) * u.dx(0) * v.dx(0) + on.field(across) * u.dx(1) * v.dx(1)
        return (A * diffusion + (on.field(rate) * u + on.field(drift) * u.dx(0)) * v) * ufl.dx

    def integral(A):
        if rate:
            return (1 - 2 * tanh(sqrt(rate / A) / 2) / sqrt(rate / A)) / rate
        if drift:
            return (1 / 2 - A / drift + (1 / tanh(drift / A / 2) - 1) / 2) / drift
        return 1 / (12 * along * A)

    rest, rtol = f'{ENDS}{HEATED}integral = "u"', draw.spread(3e-3, 5e-2)
    mesh, degree = draw.box(2), draw.choice(1, 2)
    case = draw.case(mesh, degree, c.keys.format(1), rest, c.mean(integral), rtol=rtol)
    return case._replace(problem=replace(case.problem, bilinear=form, family=family))


def narrow_source(draw):
    """A peak of u, far smaller than the first cells, with its height or its square as G."""
    c, width = draw.factor(), draw.spread(0.004, 0.05)
    x, y = draw.uniform(0.3, 0.7), draw.uniform(0.3, 0.7)
    square = f"(((x - {x})^2 + (y - {y})^2) / {width**2})"
    load = f'[[load]]\nvalue = "{4 / width**2} * (1 - {square}) * exp(-{square})"\n'
    offset = draw.uniform(0, 1)
    quantity, mean = draw.choice(
        (f"point = [{x + offset * width}, {y}]", exp(-(offset**2)) * c.mean(lambda c: 1 / c)),
        ('integral = "u^2"', pi * width**2 / 2 * c.mean(lambda c: 1 / c**2)),
    )
    rest, rtol = f"{load}[quantities.G]\n{quantity}\n", draw.spread(5e-3, 0.1)
    return draw.case(draw.box(2), draw.choice(1, 2, 3), c.keys.format(1), rest, mean, rtol=rtol)


def inclusion(draw):
    """A round random inclusion in a disc, across which u is linear on the rim."""
    r, shift, sigma = draw.spread(0.05, 0.7), draw.uniform(-4, 4), draw.uniform(0.1, 1.5)
    drawn = draw.choice(True, True, False)
    mesh = f"{OCC}Disk(1) = {{0, 0, 0, 1}}; Mesh.MeshSizeMax = {draw.uniform(0.3, 0.7)};"
    inside = f"(x^2 + y^2 < {r * r})"
    if drawn:
        mesh += f'Disk(2) = {{0, 0, 0, {r}}}; Coherence; Physical Surface("core") = {{2}};'
        inside = "inside('core')"
    keys = f'mean = "{shift} * {inside}"\nmodes = ["{sigma} * {inside}"]\n{LOGNORMAL}'
    points, weights = normal_rule()
    k = np.exp(shift + sigma * points)
    mean = weights @ (2 / (k + 1 + (1 - k) * r * r)) * r / 2
    rest = f'[dirichlet]\nboundary = "x"\n[quantities.G]\npoint = [{r / 2}, {r / 3}]\n'
    atol = r * draw.spread(1e-3 if drawn else 1e-2, 3e-2)
    return draw.case(mesh, draw.choice(1, 2), keys, rest, float(mean), atol=atol)


def needles(draw):
    """A heated strip in stretched cells or of a layered material, with a point value beside G."""
    along, across = draw.choice(6, 11, 21), draw.choice(2, 3, 5)
    ratio, place = draw.spread(1e-3, 0.1), draw.uniform(0.1, 0.9)
    thickness, A = draw.choice((ratio, "1"), (1, f"[[1, 0], [0, {ratio**-2}]]"))
    mesh = f"""{OCC}Rectangle(1) = {{0, 0, 0, 1, {thickness}}}; Transfinite Curve{{1, 3}} = {along};
    Transfinite Curve{{2, 4}} = {across}; Transfinite Surface{{1}};{SIDES.format("Curve")}"""
    point = f"point = [{place}, {thickness * draw.uniform(0.1, 0.9)}]"
    G, other, mean = draw.choice(
        ('average = "u"', point, 1 / 12), (point, 'average = "u"', place * (1 - place) / 2)
    )
    load = '[[load]]\nvalue = "q"\n[random]\nq = { law = "uniform", range = [0.9, 1.1] }\n'
    rest = f"{ENDS}{load}[quantities.G]\n{G}\n[quantities.other]\n{other}\n"
    return draw.case(mesh, 1, f"value = {A}", rest, mean, rtol=draw.spread(1e-3, 2e-2))


def lognormal(draw, name, mean):
    """Returns the line of a lognormal number, and the points and weights of a rule for its law."""
    ratio, (points, weights) = draw.uniform(0.05, 0.8), normal_rule(40)
    line = f'{name} = {{ law = "lognormal", mean = {mean}, std = {ratio * mean} }}\n'
    return line, mean * np.exp(sqrt(log(1 + ratio**2)) * points) / sqrt(1 + ratio**2), weights


def cooled_wall(draw):
    """A heated wall with a random film, whose hottest place moves with the samples."""
    dim, sigma = draw.choice(2, 2, 3), draw.uniform(0.1, 0.5)
    film, h, weights = lognormal(draw, "h", draw.spread(0.1, 100))
    # u = b x − x²/2 is held at 0 on the left, and has b − 1 = −h (b − 1/2) on the right.
    b = (1 + h / 2) / (1 + h)
    quantity, values = draw.choice(('maximum = "u"', b**2 / 2), ('flux = "right"', 1 - b))
    rest = f"""[random]\n{film}q = {{ law = "normal", mean = 1, std = {sigma}, range = [0, 2] }}
        [dirichlet]\nleft = 0\n[[robin]]\non = "right"\ntransfer = "h"\n[[load]]\nvalue = "q"
        [quantities.G]\n{quantity}\n"""
    degree = draw.choice(1, 1, 2) if dim == 2 else None
    rtol = draw.spread(1e-3, 2e-2)
    return draw.case(draw.box(dim), degree, "value = 1", rest, float(weights @ values), rtol=rtol)


def point_source(draw):
    """A well anywhere in a disc, and the head at another point or its mean."""
    (line, k, weights), size = lognormal(draw, "k", draw.spread(1e-5, 10)), draw.uniform(0.2, 0.6)
    well, probe = (draw.uniform(0, 0.8) * np.exp(2j * pi * draw.uniform(0, 1)) for _ in range(2))
    green = log(abs(1 - well * probe.conjugate()) / abs(well - probe)) / (2 * pi)
    quantity, mean = draw.choice(
        (f"point = [{probe.real}, {probe.imag}]", green),
        ('average = "u"', (1 - abs(well) ** 2) / (4 * pi)),
    )
    rest = f"[random]\n{line}[[load]]\nvalue = 1\nat = [{well.real}, {well.imag}]\n"
    mesh, rtol = f"{OCC}Disk(1) = {{0, 0, 0, 1}}; MeshSize{{:}} = {size};", draw.spread(1e-3, 3e-2)
    rest += f"[quantities.G]\n{quantity}\n"
    return draw.case(mesh, draw.choice(1, 2), 'value = "k"', rest, weights @ (mean / k), rtol=rtol)


def moving_source(draw):
    """A narrow source at a random place between two held sides."""
    width, low = draw.spread(0.01, 0.05), draw.uniform(0.25, 0.5)
    high, y = low + draw.uniform(0, 0.25), draw.uniform(0.3, 0.7)
    source = f"exp(-((x - s)^2 + (y - {y})^2) / {width**2}) / {pi * width**2}"
    rest = f'[random]\ns = {{ law = "uniform", range = [{low}, {high}] }}\n{ENDS}'
    rest += f'[[load]]\nvalue = "{source}"\n[quantities.G]\nintegral = "u"\n'
    # By reciprocity, G is the mean of x (1 − x) / 2 under the source.
    mean = ((low + high) / 2 - (low**2 + low * high + high**2) / 3 - width**2 / 2) / 2
    rtol = draw.spread(1e-3, 2e-2)
    return draw.case(draw.box(2), draw.choice(1, 2), "value = 1", rest, mean, rtol=rtol)


def measured_fields(draw):
    """Two rough or smooth lognormal fields, one of them measured, and the mean of their product."""
    count, length = draw.choice(3, 20, 200), draw.spread(0.1, 0.6)
    variance, error, nu = draw.uniform(0.2, 1), draw.choice(0, 0.2), draw.choice(0.5, 1.5)

    def C(a, b):
        r = sqrt(2 * nu) * np.linalg.norm(a[:, None] - b, axis=-1) / length
        return variance * np.exp(-r) * (1 + r * (nu > 1))

    X = draw.random.random((count, 2))
    matrix = C(X, X) + error**2 * np.eye(count)
    logs = np.linalg.cholesky(matrix) @ draw.random.standard_normal(count)
    columns = np.column_stack([X, np.exp(logs), np.full(count, error)])
    np.savetxt(draw.folder / "K.csv", columns, delimiter=",", header="x,y,value,error")
    side = (np.arange(200) + 0.5) / 200
    cross = C(X, np.reshape(np.meshgrid(side, side), (2, -1)).T)
    gains = np.linalg.solve(matrix, cross)
    mean = np.mean(np.exp(logs @ gains + (variance - np.sum(gains * cross, axis=0)) / 2))
    other = draw.uniform(0.05, 0.5)
    K = f'kind = "matern", variance = {variance}, length = {length}, smoothness = {nu}'
    L = f'kind = "{draw.choice("exponential", "gaussian")}", variance = {other}, length = 0.3'
    rest = f"""[random.K]\ncovariance = {{ {K} }}\ntransform = "exp"\ndata = "K.csv"
        [random.L]\ncovariance = {{ {L} }}\n[quantities.G]\nintegral = "A"\n"""
    mean, rtol = float(mean) * exp(other / 2), draw.spread(5e-3, 3e-2)
    return draw.case(draw.box(2), 1, 'value = "K * exp(L)"', rest, mean, rtol=rtol)


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (
        point, barrier, channel, jump, checkerboard, well, corner, conductor, slab, heavy_tail,
        rare_event, threshold, own_form, narrow_source, inclusion, needles, cooled_wall,
        point_source, moving_source, measured_fields,
    )
}  # fmt: skip


def generate(kind, seed, folder):
    """Returns the problem of a kind and a seed, whose files it writes into a folder."""
    return KINDS[kind](Draw(seed, kind, folder))
