"""What matter is made of, and how it attenuates: Elam's tables, through xraydb."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Floats
from laminoscan.ground.tomlfile import did_you_mean
from laminoscan.simulation.settings import VOID, MaterialSettings

_AVOGADRO = 6.02214076e23
_LAST_TABULATED = 98
# What xraydb's list lacks: formula and g/cm3. The mixtures are typical ones.
_COMMON = {
    "aluminium": ("Al", 2.70),
    "alumina": ("Al2O3", 3.95),
    "caesium iodide": ("CsI", 4.51),
    "cfrp": ("C0.66H0.29O0.04N0.01", 1.55),
    "epoxy": ("C21H24O4", 1.2),
    "fr4": ("C0.25H0.28O0.31Si0.09Ca0.03Al0.025Br0.015", 1.85),
    "gadox": ("Gd2O2S", 7.32),
    "solder": ("Sn0.958Ag0.033Cu0.009", 7.38),
    "steel": ("Fe0.99C0.01", 7.85),
}


@dataclass(frozen=True)
class Material:
    name: str
    grams_per_cm3: tuple[tuple[str, float], ...] = ()  # of each element; none in a void

    def attenuation_per_mm(self, energies_kev: Floats) -> Floats:
        import xraydb

        total = np.zeros(len(energies_kev))
        for element, grams in self.grams_per_cm3:
            total += grams * xraydb.mu_elam(element, 1000.0 * energies_kev) / 10
        return total

    @property
    def electrons_per_mm3(self) -> float:
        import xraydb

        moles = sum(grams * xraydb.atomic_number(e) / xraydb.atomic_mass(e) for e, grams in self.grams_per_cm3)
        return float(moles * _AVOGADRO / 1000)


def find_material(written: str, own: Sequence[MaterialSettings] = ()) -> Material:
    """By name in any letter case, or by a formula that has one known density."""
    import xraydb

    known = {name: (entry.formula, entry.density) for name, entry in xraydb.get_materials().items()} | _COMMON
    known |= {entry.name.strip().lower(): (entry.formula, entry.density_g_cm3) for entry in own}
    formula = written.strip()
    if (name := formula.lower()) in known:
        return _compound(name, *known[name])
    if name == VOID:
        return Material(VOID)
    densities = {density for other, density in known.values() if other == formula}
    if len(densities) == 1:
        return _compound(formula, formula, densities.pop())
    atoms = _atoms(formula)
    if list(atoms) == [formula]:
        return _compound(formula, formula, xraydb.atomic_density(formula))
    cause = "has no one known density." if atoms else f"is unknown.{did_you_mean(name, [*known, VOID])}"
    raise InputError(f'the material "{written}" {cause} Add a [[material]] with name, formula and density_g_cm3.')


def _atoms(formula: str) -> dict[str, float]:
    """Empty, if it is no formula of tabulated elements."""
    import xraydb

    try:
        atoms = {element: count for element, count in xraydb.chemparse(formula).items() if 0 < count < np.inf}
        return atoms if all(xraydb.atomic_number(element) <= _LAST_TABULATED for element in atoms) else {}
    except (ValueError, RecursionError):
        return {}


def _compound(name: str, formula: str, density_g_cm3: float) -> Material:
    import xraydb

    masses = {element: count * xraydb.atomic_mass(element) for element, count in _atoms(formula).items()}
    if not masses:
        raise InputError(f'the material "{name}" has the unreadable formula "{formula}". Write it as in Al2O3.')
    return Material(name, tuple((e, density_g_cm3 * mass / sum(masses.values())) for e, mass in masses.items()))
