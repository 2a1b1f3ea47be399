import itertools

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, assert_close

import fermiq_jax as fq

PUBLIC = {
    "molpro_rhf": -3.2787753458,
    "molpro_uhf": -3.2787753458,
    "openmolcas_h2": -1.1369704179,
    "qiskit_h2": -1.1373060358,
    "qiskit_lih": -7.8824736254,
    "qiskit_oh_uhf": -74.3868071647,
}
H2 = (ROOT / "configs" / "h2.fcidump").read_text()


@pytest.mark.filterwarnings("ignore:the ground level", "ignore:NELEC=9 conflicts")
@pytest.mark.parametrize("name", PUBLIC)
def test_files_of_other_programs(name):
    path = ROOT.parent / "shared" / "fcidump" / f"{name}.fcidump"
    if not path.exists():
        pytest.skip("the public integral files are not beside this checkout")
    hamiltonian, electrons = fq.read_fcidump(path)
    assert_close(fq.exact.energy(fq.solve(hamiltonian, electrons), hamiltonian), PUBLIC[name], 1e-9)


def integrals(seed, unrestricted, is_complex):
    """h[spin, i, j] and (ij|kl)[spin, spin, i, j, k, l] for two orbitals."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(4, 2, 2, 2, 2)) @ [1, 1j if is_complex else 0]
    a = (a + a.mT.conj())[:, [0, int(unrestricted)]]
    return a[0], np.einsum("xsij,xtkl->stijkl", a[1:], a[1:])


def dense(h, eri):
    a = oracle.ladders(4).reshape(2, 2, 16, 16).swapaxes(0, 1)
    hops = a.mT[:, :, None] @ a[:, None]
    two = np.einsum("stijkl,sijab,tklbc->ac", eri, hops, hops, optimize=True)
    # a†_i a†_k a_l a_j = E_ij E_kl − δ_jk E_il.
    return np.tensordot(h - np.einsum("ssijjl->sil", eri) / 2, hops, 3) + two / 2


def records(h, eri, layout, unique, is_complex):
    def place(spin, i):
        return {"interleaved": 2 * i + spin + 1, "stacked": 2 * spin + i + 1}.get(layout, i + 1)

    def two_body(s, t):
        for i, j, k, m in itertools.product(range(2), repeat=4):
            ordered = is_complex or (i >= j and k >= m)
            if not unique or (ordered and (s != t or (i, j) >= (k, m))):
                yield eri[s, t, i, j, k, m], place(s, i), place(s, j), place(t, k), place(t, m)

    def one_body(s):
        pairs = [(i, j) for i in range(2) for j in range(i + 1 if unique else 2)]
        return [(h[s, i, j], place(s, i), place(s, j), 0, 0) for i, j in pairs]

    blocks = [two_body(0, 0), two_body(1, 1), two_body(0, 1), one_body(0), one_body(1)]
    parting = [(0.0, 0, 0, 0, 0)] * (layout == "blocks")
    chosen = blocks[::3] if layout == "restricted" else blocks
    return [row for block in chosen for row in (*block, *parting)] + [(0.75, 0, 0, 0, 0)]


@settings(max_examples=80)
@given(
    seed=st.integers(0, 99),
    layout=st.sampled_from(["restricted", "blocks", "interleaved", "stacked"]),
    ending=st.sampled_from(["&END", "/"]),
    between=st.sampled_from([",", " ", ",\n "]),
    switches=st.tuples(*[st.booleans()] * 6),
)
def test_every_form_is_read_back(tmp_path_factory, seed, layout, ending, between, switches):
    unique, is_complex, fortran, comment, levels, lower = switches
    h, eri = integrals(seed, layout != "restricted", is_complex)
    flag = {"blocks": "IUHF=1", "interleaved": "UHF=.TRUE.", "restricted": "UHF=.FALSE."}
    keys = [f"NORB={4 if layout == 'interleaved' else 2}", "NELEC=3", "MS2=1", "ORBSYM=1,\n 1"]
    lines = ["! made by a test"] * comment
    lines += [f" &FCI {between.join([*keys, flag.get(layout, 'ISYM=0')])}", ending]
    rows = records(h, eri, layout, unique, is_complex) + [(9.0, 1, 0, 0, 0)] * levels
    for value, *indices in rows:
        text = f"({value.real:.16E}, {value.imag:.16E})" if is_complex else f"{value.real:.16E}"
        lines.append(" ".join([text.replace("E", "D" if fortran else "E"), *map(str, indices)]))
    path = tmp_path_factory.getbasetemp() / "written.fcidump"
    path.write_text("\n".join(lines).lower() if lower else "\r\n".join(lines))
    found, electrons = fq.read_fcidump(path)
    assert (electrons, found.quadratic.constant) == ((2, 1), 0.75)
    assert_close(
        oracle.hamiltonian(found.quadratic.h, None, np.asarray(found.two_body)), dense(h, eri)
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.1812888082114958", "0.18x", "line 7"),
        ("2    1    2    1", "2    1    2", "line 7"),
        ("2    1    2    1", "2    1    7    1", "line 7"),
        ("2    1    2    1", "2    1    3    1", "line 7"),
        ("0.6634680964235676", "0.7", "line 8.*line 6"),
        ("NELEC= 2", "NELEC= 5", "line 1"),
        ("NORB=   2", "NORB=9999", "limit"),
        ("&END", "", "line 1"),
    ],
)
def test_damage_gets_its_line(tmp_path, old, new, cause):
    (path := tmp_path / "bad.fcidump").write_text(H2.replace(old, new))
    with pytest.raises(fq.InputError, match=cause):
        fq.read_fcidump(path)


def test_general_spin_orbitals_of_block2(tmp_path):
    lines = "&FCI NORB=4,NELEC=3,MS2=1,IGENERAL=1,\n&END\n4.0 1 1 2 2\n4.0 3 3 4 4\n"
    (tmp_path / "f").write_text(lines + "-1.0 3 1 0 0\n-1.0 4 2 0 0\n0.0 0 0 0 0\n")
    hamiltonian, electrons = fq.read_fcidump(tmp_path / "f")
    with pytest.warns(fq.FermiqWarning, match="2-fold"):
        state = fq.solve(hamiltonian, electrons)
    assert (hamiltonian.modes, electrons) == (4, 3)
    assert_close(fq.exact.energy(state, hamiltonian), 3)


def test_complex_columns_and_an_unknown_key(tmp_path):
    (tmp_path / "f").write_text("&FCI NORB=2,NELEC=2,IODD=1 /\n0.6 0.8 2 1 0 0\n0 0 0 0 0 0\n")
    with pytest.warns(fq.FermiqWarning, match="unknown header key IODD"):
        hamiltonian, _ = fq.read_fcidump(tmp_path / "f")
    assert_close(hamiltonian.quadratic.h[2, 0], 0.6 + 0.8j)
