"""The experiments of Petrov et al. with the symmetric rules on the cubic pyramid.

Pass --full for meshes up to M = 10, as in the paper; the default stops at M = 6.
"""

import sys
from itertools import product
from math import prod

import matplotlib.pyplot as plt
import mpmath
import numpy as np

from skfem_cubpyr import MeshHybrid4D, RefCubicPyramid, symmetric_rule

mpmath.mp.dps = 40
STRENGTHS, HIGHEST = range(2, 10), 10
SIZES = np.arange(1, 11 if "--full" in sys.argv else 7)


def monomial_integral(n):
    across = prod(mpmath.mpf(1 + (-1) ** i) / (i + 1) for i in n[:3])
    return across * (-1) ** n[3] / (sum(n) + 4)


def f_poly_errors(rule):
    """f_poly of degree m sums all monomials up to m, weighted by Π(nᵢ + 1) / C(m + 4, 4)."""
    X, W = rule.extended()
    # The weighted monomials of each degree sum to a coefficient of Π (1 − xᵢz)⁻².
    sums = np.array([W] + [0 * W] * HIGHEST)
    for x, m in product([*X, *X], range(1, HIGHEST + 1)):
        sums[m] += x * sums[m - 1]
    errors = sums.sum(axis=1)
    for n in product(range(HIGHEST + 1), repeat=4):
        if sum(n) <= HIGHEST:
            errors[sum(n)] -= prod(i + 1 for i in n) * monomial_integral(n)
    return [float(abs(e) / mpmath.binomial(m + 4, 4)) for m, e in enumerate(errors.cumsum())]


# Each function is a product of one factor for each axis, written for NumPy or for mpmath.
FACTORS = {
    "f₁": lambda lib, i, x: lib.sin(lib.pi * x**2),
    "f₂": lambda lib, i, x: lib.exp(x**2),
    "f₃": lambda lib, i, x: lib.exp(x / (i + 1)),
}

figure, axes = plt.subplots(1, 4, figsize=(15, 4.2), layout="constrained")
polynomial_errors = {p: f_poly_errors(symmetric_rule(RefCubicPyramid, p)) for p in STRENGTHS}
for p, errors in polynomial_errors.items():
    axes[0].semilogy(np.maximum(errors, 1e-40), "o-", label=f"strength {p}")
axes[0].set(title="f_poly, in extended precision", xlabel="degree m", ylabel="absolute error")

meshes = [MeshHybrid4D.init_tensor(*[np.linspace(0, 1, M + 1)] * 4).to_pyramids() for M in SIZES]
print("Rates between the last two meshes above rounding; expect p + 2 for even p, p + 1 for odd.")
print("strength", *(f"{p:5}" for p in STRENGTHS))
for ax, (name, factor) in zip(axes[1:], FACTORS.items(), strict=True):
    exact = float(
        prod(mpmath.quad(lambda x, i=i, f=factor: f(mpmath, i, x), [0, 1]) for i in range(4))
    )
    rates = []
    for p in STRENGTHS:
        values = [
            m.integrate(lambda x, f=factor: prod(f(np, i, x[i]) for i in range(4)), p)
            for m in meshes
        ]
        errors = np.maximum(abs(np.array(values) / exact - 1), 1e-16)
        ax.loglog(SIZES, errors, "o-")
        last = np.flatnonzero(errors > 3e-15)[-2:]
        rates.append(
            -np.diff(np.log(errors[last]))[0] / np.diff(np.log(SIZES[last]))[0]
            if len(last) > 1
            else np.nan
        )
    ax.set(title=f"{name} on 8·M⁴ pyramids", xlabel="M", ylabel="relative error")
    ax.set_xticks(SIZES, SIZES)
    ax.minorticks_off()
    print(f"{name:8}", *(f"{rate:5.1f}" for rate in rates))

figure.legend(loc="outside right center")
figure.savefig("quadrature.png")
print("Wrote quadrature.png")
