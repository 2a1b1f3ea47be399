"""Windows of TeNPy's states, taken as the manual takes them."""

import numpy as np
import pytest
from support import assert_close

import fermiq_jax as fq

pytest.importorskip("tenpy")
# TeNPy expects a real hopping, and takes a complex one all the same.
pytestmark = pytest.mark.filterwarnings("ignore:Invalid type for key")


def ground_state(model, start):
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.networks.mps import MPS

    psi = MPS.from_lat_product_state(model.lat, start)
    TwoSiteDMRGEngine(psi, model, {"mixer": True, "trunc_params": {"chi_max": 64}}).run()
    return psi


def window_of(psi, window, order):
    legs = [f"p{i}" for i in range(len(window))]
    rho = psi.get_rho_segment(window).itranspose(legs + [f"{leg}*" for leg in legs]).to_ndarray()
    places = [psi.sites[0].state_labels[label] for label in order]
    rho = rho[np.ix_(*[places] * rho.ndim)]
    return fq.DensityMatrix(rho.reshape(len(order) ** len(window), -1))


@pytest.fixture(scope="module")
def spinless():
    from tenpy.models.fermions_spinless import FermionChain

    chain = FermionChain({"L": 6, "J": np.exp(0.4j), "V": 1.5, "conserve": "N"})
    return ground_state(chain, [["full"], ["empty"]])


def test_a_window_is_the_subsystem_of_the_exact_state(spinless):
    assert [spinless.sites[0].state_labels[label] for label in ("empty", "full")] == [0, 1]
    exact = fq.solve(fq.models.kitaev(6, np.exp(0.4j), interaction=1.5), 3)
    found = window_of(spinless, range(1, 4), ["empty", "full"])
    assert_close(found.dense_matrix(), fq.subsystem(exact, [1, 2, 3]).dense_matrix(), 1e-6)


def test_a_window_with_spin():
    from tenpy.models.hubbard import FermiHubbardChain

    psi = ground_state(FermiHubbardChain({"L": 4, "t": 1.0, "U": 3.0}), [["up"], ["down"]])
    exact = fq.solve(fq.models.hubbard(4, interaction=3.0), (2, 2))
    found = window_of(psi, range(1, 3), ["empty", "down", "up", "full"])
    assert_close(found.dense_matrix(), fq.subsystem(exact, [2, 3, 4, 5]).dense_matrix(), 1e-6)


def test_a_whole_state_is_refused_with_the_way_to_a_window(key, spinless):
    for use in (
        lambda: fq.estimate.wehrl_entropy(key, fq.PhaseSpace(6), spinless),
        lambda: fq.StateVector(spinless),
        lambda: fq.DensityMatrix(spinless),
        lambda: fq.subsystem(spinless, [0, 1]),
    ):
        with pytest.raises(fq.InputError, match=r"window.*tenpy\.md"):
            use()
