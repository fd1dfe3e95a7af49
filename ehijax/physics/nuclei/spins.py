"""Ground-state spins and magnetic moments."""

from typing import NamedTuple


class SpinData(NamedTuple):
    """Ground-state spin J, ⟨S_p⟩, ⟨S_n⟩, and the magnetic moment in nuclear magnetons.

    >>> SPIN_DATA["Si-29"].neutron_spin
    0.156
    """

    spin: float
    proton_spin: float
    neutron_spin: float
    magnetic_moment: float


#: Spins from Klos, Menéndez, Gazit and Schwenk, arXiv:1304.7684, and for C-13 from
#: data/Nuclear_Data.txt in github.com/temken/obscura; magnetic moments from Stone, IAEA report
#: INDC(NDS)-0658. Nuclides with even Z and even N have no spin and need no entry.
SPIN_DATA = {
    "C-13": SpinData(1 / 2, -0.009, -0.172, 0.70241),
    "F-19": SpinData(1 / 2, 0.478, -0.002, 2.62887),
    "Na-23": SpinData(3 / 2, 0.224, 0.024, 2.21752),
    "Si-29": SpinData(1 / 2, 0.016, 0.156, -0.55529),
    "Ge-73": SpinData(9 / 2, 0.031, 0.439, -0.87947),
    "I-127": SpinData(5 / 2, 0.342, 0.031, 2.81328),
    "Xe-129": SpinData(1 / 2, 0.010, 0.329, -0.77798),
    "Xe-131": SpinData(3 / 2, -0.009, -0.272, 0.6915),
}
