"""What the conditions on one face do to the weak form.

- u = g is a Dirichlet condition, and replaces the rows of u on the face.
- A condition c = 0 with derivatives replaces the flux F · n by F · n - Λ c, with Λ such that the
  normal derivatives cancel. That is the same flux wherever the condition holds.
- p = g for a pressure puts g for p in the flux, and leaves the viscous stress zero.
- Any other condition (a slip wall, or one that holds lumped unknowns) is imposed weakly, by the
  method of Nitsche (1971).
"""

import functools
from collections.abc import Sequence

import sympy

from latentno.discretisation.elements.balances import ZERO
from latentno.discretisation.elements.equations import Equations, best_matching
from latentno.discretisation.elements.identities import combination, simplified, vanishes, without
from latentno.discretisation.elements.patches import CELL_SIZE
from latentno.errors import InputError
from latentno.problem import functions
from latentno.problem.symbols import Jet, differentiate, face_symbols, jets, normal, show

# The polynomial order, which is put in once it is known.
ORDER = sympy.Symbol("element order")
# Times diffusivity over cell height. The inverse inequality asks for about half of it.
_PENALTY = 4 * (ORDER + 1) ** 2
# An axis and a sign, for a face whose normal lies along that axis.
Direction = tuple[str, int] | None


class MismatchedConditions(InputError):
    """A face has too many or too few conditions for the equations as they are matched."""


class FaceForm:
    """The conditions on a face of one region.

    `dirichlet` gives values by unknown. For each other unknown `flux` stands for F · n.
    `integrands` is the face's whole part of the weak form, by test jet.
    """

    def __init__(
        self, equations: Equations, region: str, stated: Sequence[sympy.Expr], direction: Direction
    ) -> None:
        self._equations, self._region, self._space = equations, region, equations.space
        self.normal = {
            axis: sympy.S(direction[1] * (axis == direction[0])) if direction else normal(axis)
            for axis in self._space
        }
        self.plain_flux = {
            name: own[region].through(self.normal) for name, own in equations.balances.items()
        }
        self.dirichlet: dict[str, sympy.Expr] = {}
        self.outlets: dict[str, sympy.Expr] = {}
        # Pressures whose level this face fixes, and those that it leaves free though fluid passes.
        self.fixes: set[str] = set()
        self.opens: set[str] = set()
        conditions = list(dict.fromkeys(map(self.localised, stated)))
        natural = [c for c in conditions if equations.gradients(c)]
        self.constraints = self._sort([c for c in conditions if c not in natural])
        self.flux = {n: flux for n, flux in self.plain_flux.items() if n not in self.dirichlet}
        self._replaced = self._replace_fluxes(natural)
        self._default_fluxes()
        self._apply_pressures()
        self.integrands: dict[Jet, sympy.Expr] = {}
        for condition, along in self.constraints:
            self._impose_weakly(condition, along)
        for name, flux in self.flux.items():
            self._add(Jet(name), flux)

    def localised(self, expression: sympy.Expr) -> sympy.Expr:
        """With this region's constants and this face's normal."""
        expression = self._equations.splitter.in_region(expression, self._region)
        return expression.xreplace({normal(axis): value for axis, value in self.normal.items()})

    def slope(self, expression: sympy.Expr, state: Jet) -> sympy.Expr:
        """∂e/∂(∂u/∂n)."""
        terms = (n * expression.diff(state.along(axis).symbol) for axis, n in self.normal.items())
        return simplified(sympy.Add(*terms), self._space)

    def _unknowns(self, expression: sympy.Expr) -> list[Jet]:
        return [jet for jet in jets(expression) if jet.name not in self._equations.problem.inputs]

    def _add(self, test: Jet, integrand: sympy.Expr) -> None:
        if not vanishes(integrand, self._space):
            self.integrands[test] = self.integrands.get(test, ZERO) + integrand

    def _sort(self, conditions: list[sympy.Expr]) -> list[tuple[sympy.Expr, dict[str, sympy.Expr]]]:
        """Take out Dirichlet conditions and outlets. Return the rest, with orthogonal ∂g/∂u."""
        equations = self._equations
        weak: list[tuple[sympy.Expr, dict[str, sympy.Expr]]] = []
        for written in sorted(conditions, key=lambda c: len(self._unknowns(c))):
            condition = written.xreplace({Jet(n).symbol: g for n, g in self.dirichlet.items()})
            held = [jet for jet in self._unknowns(condition) if jet.name in equations.fields]
            pressure = [jet for jet in held if jet.name in equations.velocities]
            if not held or (pressure and pressure[0].name in self.outlets):
                raise _too_many(written, "the other conditions leave it no unknown to fix")
            if rates := [jet for jet in held if jet.subscript]:
                raise InputError(
                    f"a condition on {rates[0]} alone is not supported. Give {rates[0].name} "
                    "itself, if need be as a lumped unknown with an equation of its own."
                )
            jet = (pressure or held)[0]
            slope = condition.diff(jet.symbol)
            value = -condition.xreplace({jet.symbol: ZERO}) / slope
            if pressure and not slope.has(jet.symbol):
                self.outlets[jet.name] = value
            elif all(self._takes_none(other.name) for other in held):
                raise _too_many(written, f"the equation of {jet.name} has no space derivative")
            elif len(self._unknowns(condition)) == 1 and not slope.has(jet.symbol):
                self.dirichlet[jet.name] = value
            else:
                along = {other.name: condition.diff(other.symbol) for other in held}
                for earlier, other in weak:
                    share = _dot(along, other) / _dot(other, other)
                    condition -= share * earlier
                    along = {n: along.get(n, 0) - share * other.get(n, 0) for n in along | other}
                if vanishes(_dot(along, along), self._space):
                    raise _too_many(written, "the other conditions leave it no unknown to fix")
                weak.append((condition, along))
        return weak

    def _takes_none(self, name: str) -> bool:
        own = self._equations.balances[name].values()
        return not any(self._equations.gradients(b.source) or any(b.flux.values()) for b in own)

    def _replace_fluxes(self, natural: list[sympy.Expr]) -> set[str]:
        """Use the conditions with derivatives. Return the unknowns whose flux they settle."""
        equations = self._equations
        single = {name for _, along in self.constraints if len(along) == 1 for name in along}
        rows = [n for n in self.flux if equations.diffuses(n, self._region) and n not in single]
        if not natural:
            return single
        if any(jet.space[1:] for c in natural for jet in equations.gradients(c)):
            raise InputError("finite elements take first derivatives in conditions, no higher.")
        settled = self._eliminate(rows, natural, "")
        rates = [
            jet for n in settled for jet in equations.gradients(self.flux[n]) if jet.order("t")
        ]
        if rates and not any(j.order("t") for c in natural for j in equations.gradients(c)):
            self._eliminate(rows, [differentiate(c, "t", equations.over) for c in natural], "t")
        return single | settled

    def _eliminate(self, rows: list[str], natural: list[sympy.Expr], rate: str) -> set[str]:
        fields, space = self._equations.fields, self._space
        given = [[self.slope(c, Jet(name, rate)) for name in fields] for c in natural]
        wanted = {row: [self.slope(self.flux[row], Jet(n, rate)) for n in fields] for row in rows}
        touched = {name for own in given for name, e in zip(fields, own, strict=True) if e != 0}
        # Beside a slip condition, the others act on the tangential derivatives alone.
        given += [
            [sympy.S(along.get(name, 0)) for name in fields]
            for _, along in self.constraints
            if len(along) > 1 and touched & set(along)
        ]
        use = [
            any(own[j] != 0 for own in wanted.values()) * (2 + (n in rows))
            for j, n in enumerate(fields)
        ]
        pairs = best_matching([[(e != 0) * use[j] for j, e in enumerate(own)] for own in given])
        pairs = [(k, j) for k, j in pairs if given[k][j] != 0 and use[j]]
        columns = [j for _, j in pairs]
        scores = [[(wanted[r][j] != 0) * (1 + (r == fields[j])) for j in columns] for r in rows]
        settled = [rows[i] for i, k in best_matching(scores) if scores[i][k]]
        spare = [c for k, c in enumerate(natural) if k not in dict(pairs)] or natural[-1:]
        reason = "it finds no flux left to replace; it must hold a derivative across the face"
        if len(settled) < len(given):
            if rate:
                return set()
            raise _too_many(spare[0], f"{reason} of an unknown that diffuses and is not held there")
        below = sympy.Matrix(given)[:, columns]
        above = sympy.Matrix([wanted[row] for row in settled])[:, columns]
        gradients = self._equations.gradients
        is_secant = gradients(sympy.Tuple(*above)) and not gradients(sympy.Tuple(*below))
        factors = combination(sympy.eye(len(columns)) if is_secant else above, below, space)
        if factors is None:
            raise _too_many(natural[-1], "it is not independent of the others")
        changes = factors[:, : len(natural)] * sympy.Matrix(natural)
        for index, row in enumerate(settled):
            if is_secant:  # The flux is nonlinear in the gradient, so correct the gradient itself.
                moved = {
                    (symbol := Jet(fields[j], rate).along(axis).symbol): symbol - n * change
                    for j, change in zip(columns, changes, strict=True)
                    for axis, n in self.normal.items()
                }
                flux = self.flux[row].xreplace(moved)
            else:
                flux = self.flux[row] - changes[index]
            own = [jet.symbol for jet in gradients(flux)]
            self.flux[row] = simplified(without(flux, own, space), space)
        return set(settled)

    def _default_fluxes(self) -> None:
        """The stress that no condition names is zero at outlets, slip walls and rollers."""
        equations = self._equations
        slipping = {name for _, along in self.constraints for name in along}
        is_mixed = any(len(set(j.space)) > 1 for e in equations.problem.residuals for j in jets(e))
        for name, flux in self.flux.items():
            if name in self._replaced or not equations.diffuses(name, self._region):
                continue
            pressures = [p for p, own in equations.velocities.items() if name in own.values()]
            if any(pressure in self.outlets for pressure in pressures):
                self.flux[name] = flux.xreplace({j.symbol: ZERO for j in equations.gradients(flux)})
                continue
            if pressures:
                own = equations.velocities[pressures[0]]
                held = [own[axis] for axis, n in self.normal.items() if n != 0]
                is_roller = all(self.dirichlet.get(other, sympy.S.One).is_zero for other in held)
            else:
                vector = next((own for own in equations.vectors if name in own), ())
                is_roller = not is_mixed and bool(self.dirichlet.keys() & set(vector))
            if name not in slipping and not is_roller:
                raise MismatchedConditions(
                    f'there is no condition for {name}. Add one, such as "{name} = 0" or '
                    f'"{name}_n = 0".'
                )
            self.flux[name] = ZERO

    def _apply_pressures(self) -> None:
        for name, components in self._equations.velocities.items():
            pressure = Jet(name).symbol
            outward = {
                components[a]: n for a, n in self.normal.items() if components[a] in self.flux
            }
            passing = _dot(outward, outward)
            for _, along in self.constraints:
                passing -= _dot(outward, along) ** 2 / _dot(along, along)
            if vanishes(passing, self._space):
                if name in self.outlets:
                    raise _too_many(pressure - self.outlets[name], "the normal velocity is given")
            elif name in self.outlets:
                self.fixes.add(name)
                value = self.outlets[name]
                for axis, component in components.items():
                    if component in self.flux:
                        source = self._equations.balances[component][self._region].source
                        jump = source.diff(Jet(name, axis).symbol) * (value - pressure)
                        flux = self.flux[component].xreplace({pressure: value})
                        self.flux[component] = flux + jump * self.normal[axis]
            elif not self._replaced & set(outward):
                raise MismatchedConditions(
                    f'there is no condition for the flow through it. Add "{name} = 0" for an '
                    f'outlet, or "dot([{", ".join(components.values())}], normal) = 0" for a wall.'
                )
            else:
                change = {n: (self.flux[n] - self.plain_flux[n]).diff(pressure) for n in outward}
                (self.opens if vanishes(_dot(outward, change), self._space) else self.fixes).add(
                    name
                )

    def _impose_weakly(self, condition: sympy.Expr, along: dict[str, sympy.Expr]) -> None:
        """Along d = ∂g/∂u the flux is F · n + σ g, and the adjoint term keeps the form symmetric.

        Equations of first order take the value on the face from the condition instead.
        """
        equations, space = self._equations, self._space
        square = simplified(_dot(along, along), space)
        through = _dot(along, self.plain_flux)
        stiffness = -sympy.Add(*(d * self.slope(through, Jet(name)) for name, d in along.items()))
        penalty = _PENALTY * simplified(stiffness / square, space) / CELL_SIZE
        change = (through + penalty * condition - _dot(along, self.flux)) / square
        for name, d in along.items():
            self.flux[name] += d * change
        for jet in equations.gradients(through):
            if jet.name in along and not jet.order("t"):
                self._add(jet, condition * through.diff(jet.symbol) / square)
        for row in self.flux:
            carried = equations.first_order_part(row, self._region)
            if row in along and not face_symbols(condition):
                inflow = functions.maximum(-self.slope(carried, Jet(row)), ZERO)
                self.flux[row] += inflow * condition / along[row]
            elif row not in along and not equations.diffuses(row):
                slopes = {name: self.slope(carried, Jet(name)) for name in along}
                self.flux[row] -= _dot(along, slopes) * condition / square


@functools.lru_cache(512)
def face_form(
    equations: Equations, region: str, stated: tuple[sympy.Expr, ...], direction: Direction
) -> FaceForm:
    return FaceForm(equations, region, stated, direction)


def _dot(one: dict[str, sympy.Expr], two: dict[str, sympy.Expr]) -> sympy.Expr:
    return sympy.Add(*(value * two[name] for name, value in one.items() if name in two))


def _too_many(condition: sympy.Expr, reason: str) -> MismatchedConditions:
    return MismatchedConditions(
        f'"{show(condition)} = 0" is one condition too many: {reason}. Remove or change it.'
    )
