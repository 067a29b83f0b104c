"""Stored rules in extended precision, the search, and integration on meshes."""

from fractions import Fraction
from functools import cache
from itertools import permutations
from math import factorial, prod

import mpmath
import numpy as np
import pytest
from scipy.spatial import ConvexHull, cKDTree
from scipy.special import erf
from skfem import Basis
from skfem.quadrature import get_quadrature

import skfem_cubpyr as cp
from skfem_cubpyr.quadrature import __main__ as command
from skfem_cubpyr.quadrature.orbits import count_decompositions
from skfem_cubpyr.quadrature.search import Search
from skfem_cubpyr.quadrature.symmetric import from_json, stored_rules

from ..kit import REFS, each_cell, four_types, grid, half, jiggled, single

T, K, P, S = REFS
RULES = [rule for ref in REFS for rule in stored_rules(ref.shape)]
BITS = 160  # fixed-point sums in Python's integers are exact to 1e-48, and far quicker than mpmath


def coordinates(ref, X):
    """Affine coordinates in which monomials have closed integrals: on P*, x, z and two heights."""
    if ref is not P:
        return X
    height = -2 * X[3] - 1
    return np.array([X[0], X[2], X[1] + (height - 1) / 2, (height + 1) / 2 - X[1]])


def line(n):
    return Fraction(1 + (-1) ** n, n + 1)


@cache
def exact(ref, n):
    if ref is T:
        return prod(map(line, n))
    if ref is K:
        return prod(map(line, n[:3])) * (-1) ** n[3] / (sum(n) + 4)
    if ref is S:
        return Fraction(prod(map(factorial, n)), factorial(sum(n) + 4))
    square = line(n[0]) * line(n[1]) / 2 ** (n[0] + n[1] + 2)
    return (
        square
        * factorial(n[0] + n[1] + 2)
        * factorial(n[2])
        * factorial(n[3])
        / factorial(sum(n) + 4)
        / 2
    )


def worst_errors(rule, degree):
    """The largest error on the monomials of each degree."""
    with mpmath.workdps(60):
        X, W = rule.extended()
        fixed = np.frompyfunc(lambda value: int(value * 2**BITS), 1, 1)
        X, W = fixed(coordinates(rule.refdom, X)), fixed(W)
    worst = np.zeros(degree + 1)

    def descend(terms, n):
        if len(n) == 4:
            worst[sum(n)] = max(
                worst[sum(n)], abs(Fraction(terms.sum(), 2**BITS) - exact(rule.refdom, n))
            )
            return
        for power in range(degree - sum(n) + 1):
            descend(terms, (*n, power))
            terms = terms * X[len(n)] >> BITS

    descend(W, ())
    return worst


@cache
def group(ref):
    """The affine maps that permute the vertices, found by trying every image of a frame."""
    corners, found = np.vstack([ref.p, np.ones(ref.nnodes)]), []
    frame = np.linalg.inv(corners[:, [0, *ref.shape.frame]])
    for first in range(ref.nnodes):
        neighbours = [sum(edge) - first for edge in ref.edges if first in edge]
        for images in permutations(neighbours, 4):
            A = corners[:, [first, *images]] @ frame
            if set(map(tuple, (A @ corners).round(9).T)) == set(map(tuple, corners.T)):
                found.append(A[:4])
    return found


@pytest.mark.parametrize("rule", RULES, ids=lambda r: f"{r.refdom.key}-{r.degree}-{len(r.W)}")
def test_stored_rule(rule):
    errors, ref = worst_errors(rule, rule.degree + 1), rule.refdom
    assert errors[:-1].max() < 1e-30
    assert errors[-1] > 1e-20
    assert (rule.W > 0).all()
    hull = ConvexHull(ref.p.T).equations
    assert (hull[:, :4] @ rule.X + hull[:, 4:]).max() < (-1e-7 if rule.interior else 1e-14)
    assert len(group(ref)) == {T: 384, K: 48, P: 16, S: 120}[ref]
    tree = cKDTree(rule.X.T)
    for A in group(ref):
        distance, partner = tree.query((A[:, :4] @ rule.X + A[:, 4:]).T)
        assert distance.max() < 1e-13
        assert np.array_equal(np.sort(partner), np.arange(len(rule.W)))
        assert np.array_equal(rule.W[partner], rule.W)


def test_point_counts():
    pyramid = [1, 9, 10, 22, 29, 50, 65, 114, 148, 220, 276, 390, 486, 624, 756]
    for ref, most in ((K, pyramid), (P, [1, 6, 8, 17, 27, 45, 67, 107, 625, 1296])):
        assert all(len(cp.symmetric_rule(ref, n).W) <= count for n, count in enumerate(most, 1))
    assert all(
        len(cp.symmetric_rule(ref, n).W) <= (n // 2 + 1) ** 4 for ref in (T, S) for n in range(9)
    )
    assert [len(cp.symmetric_rule(K, n, interior=False).W) for n in (2, 4)] == [7, 21]
    assert "Petrov" in cp.symmetric_rule(K, 5).source
    with pytest.raises(ValueError, match=r"is 15\..*collapsed"):
        cp.symmetric_rule(K, 16)


@each_cell
@pytest.mark.parametrize("degree", [0, 3, 6, 17])
def test_the_hosts_lookup_and_the_collapsed_rules(ref, degree):
    X, W = get_quadrature(ref, degree)
    assert len(W) == (len(cp.symmetric_rule(ref, degree).W) if degree < 17 else 9**4)
    powers = np.random.default_rng(0).multinomial(degree, [0.25] * 4, 20)
    for points, weights in (
        (X, W),
        Basis(single(ref), cp.ElementHybrid4D(1), intorder=degree).quadrature,
    ):
        for n in powers:
            terms = weights * (coordinates(ref, points) ** n[:, None]).prod(axis=0)
            assert abs(terms.sum() - exact(ref, tuple(n.tolist()))) <= 1e-12 * abs(terms).sum()


def test_the_search_finds_29_points_from_nothing():
    rule = next(r for r in Search(K.shape, 5, seed=0).improvements(120) if len(r.W) <= 29)
    assert len(rule.W) == 29
    assert worst_errors(rule, 5).max() < 1e-30


def test_decompositions():
    assert count_decompositions(K.shape, 156) == 8518
    assert count_decompositions(T.shape, 2) == 0  # the centre counts only once


@each_cell
def test_the_search_reports_only_improvements(ref):
    sizes = []
    for rule in Search(ref.shape, 1).improvements(60):
        sizes.append(len(rule.W))
        if sizes[-1] == 1:
            break
    assert sizes == sorted(set(sizes), reverse=True)
    assert sizes[-1] == 1


def test_an_interrupted_search_keeps_its_best_rule(tmp_path, monkeypatch, capsys):
    attempts = Search._attempts

    def interrupted(self, start):
        yield from (pair for pair, _ in zip(attempts(self, start), range(3), strict=False))
        raise KeyboardInterrupt

    monkeypatch.setattr(Search, "_attempts", interrupted)
    arguments = ["bipentatope", "4", "--seed", "1", "--output", str(tmp_path / "rule.json")]
    assert command.main(arguments) == 0
    (first,) = from_json((tmp_path / "rule.json").read_text())
    assert worst_errors(first, 4).max() < 1e-30
    assert f"{len(first.W)} points" in capsys.readouterr().out
    assert command.main(arguments) == 0
    assert len(from_json((tmp_path / "rule.json").read_text())[0].W) <= len(first.W)
    with pytest.raises(SystemExit):
        command.main(["tesseract", *arguments[1:]])


@pytest.mark.parametrize(
    ("f", "value"),
    [
        (lambda x: np.sin(np.pi * x**2).prod(axis=0), "0.0649628770555182850586597990477"),
        (lambda x: np.exp((x**2).sum(axis=0)), "4.57681897789806756798410718583"),
        (
            lambda x: np.exp(x[0] + x[1] / 2 + x[2] / 3 + x[3] / 4),
            "3.00601335597485531995968425323",
        ),
    ],
    ids=["f1", "f2", "f3"],
)
def test_the_papers_rates(f, value):
    for strength in range(2, 10):
        errors = {
            n: abs(grid(n).to_pyramids().integrate(f, strength) / float(value) - 1)
            for n in (1, 2, 4, 6)
        }
        resolved = [n for n in errors if errors[n] > 3e-15]
        if len(resolved) > 1:
            a, b = resolved[-2:]
            assert np.log(errors[a] / errors[b]) / np.log(b / a) > strength + 2 - strength % 2 - 0.3
        else:
            assert errors[1] < 3e-15 * 2 ** (strength + 1)


def test_polynomials_are_integrated_exactly_on_any_cells():
    for mesh in (four_types(), jiggled(four_types(), 0.03, inside_only=True)):
        assert mesh.integrate(lambda x: x[0] ** 2 * x[1] * x[3] ** 2 + 1j, 5) == pytest.approx(
            4 / 9 + 2j, abs=1e-13
        )


@pytest.mark.parametrize(
    "mesh", [half(0), jiggled(grid(2), 0.1, inside_only=True)], ids=["straight", "distorted"]
)
def test_adaptive_integration_of_a_narrow_peak(mesh):
    centre, width, calls = np.array([0.61, 0.33, 0.47, 0.72]), 0.02, []

    def peak(x):
        calls.append(x[0].size)
        return np.exp(-sum((a - c) ** 2 for a, c in zip(x, centre, strict=True)) / width**2)

    value = np.prod(width * np.sqrt(np.pi) / 2 * (erf(centre / width) + erf((1 - centre) / width)))
    error = abs(mesh.integrate(peak, tol=1e-4 * value) - value)
    assert error < 1e-4 * value
    if mesh.affine:
        adaptive = sum(calls)
        calls.clear()
        assert abs(mesh.refined(3).integrate(peak, 7) - value) > error
        assert sum(calls) > 10 * adaptive


def test_a_loose_tolerance_does_not_miss_the_peak():
    value = (np.pi * 0.02**2) ** 2
    found = grid(2).integrate(
        lambda x: np.exp(-((x - 0.37) ** 2).sum(axis=0) / 0.02**2), tol=0.1 * value
    )
    assert found == pytest.approx(value, rel=0.1)


def test_an_unmet_tolerance_raises_with_the_estimate():
    with pytest.raises(cp.ConvergenceError, match="estimated error") as caught:
        grid(1).integrate(lambda x: x.sum(axis=0) < 1, rtol=1e-9, max_evaluations=100_000)
    assert caught.value.iterate == pytest.approx(1 / 24, abs=3 * caught.value.residual)
    assert caught.value.residual < 0.01


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((1.0,), {}, "either degree"),
        ((1.0, 2), {"tol": 1e-3}, "either degree"),
        ((1.0,), {"tol": -1}, "tol must be"),
        ((lambda x: x, 2), {}, "shape"),
        ((lambda x: x[0] * np.nan, 2), {}, "NaN"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        grid(1).integrate(*arguments, **options)
