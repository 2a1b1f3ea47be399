"""Arrays as other programs save them."""

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import io, sparse
from support import assert_close

import fermiq_jax as fq
from fermiq_jax.inputs.arrays import read_array

H = np.array([[1.5, 0, -0.25], [0, 0.001, 0.5], [-0.25, 0.5, 0]])
V = np.array([0.5, 0.25 - 1j, 0, 2j])


def matlab_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("h", data=H.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


MATRICES = {
    "five.mat": lambda path: io.savemat(path, {"H": H, "other": np.eye(2)}),
    "four.mat": lambda path: io.savemat(path, {"a": H}, format="4"),
    "sparse.mat": lambda path: io.savemat(path, {"a": sparse.csc_array(H)}),
    "seven.mat": matlab_hdf5,
    "dense.mtx": lambda path: io.mmwrite(path, H),
    "sparse.mtx": lambda path: io.mmwrite(path, sparse.coo_array(H), symmetry="symmetric"),
    "one.npz": lambda path: np.savez_compressed(path, H),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(H)),
    "big_endian.npy": lambda path: np.save(path, H.astype(">f8")),
    "frame.xlsx": pd.DataFrame(H).to_excel,
    "bare.xlsx": lambda path: pd.DataFrame(H).to_excel(path, header=False, index=False),
    "momenta.csv": pd.DataFrame(H, [-1, 0, 1], [-1, 0, 1]).to_csv,
    "mathematica.m": lambda path: path.write_text(
        "{{1.5, 0, -1/4}, {0, 1.*^-3,\n 1/2}, {-0.25, 0.5`, 0}}"
    ),
    "mathematica.csv": lambda path: path.write_text('1.5,0,"-1/4"\n0,1.*^-3,"1/2"\n-0.25,0.5,0'),
}
VECTORS = {
    "parts.txt": lambda path: np.savetxt(path, np.c_[V.real, V.imag], header="real imag"),
    "named.csv": pd.Series(V, name="psi").to_csv,
    "unnamed.csv": pd.Series(V).to_csv,
    "frame.csv": pd.DataFrame({"re": V.real, "im": V.imag}).to_csv,
    "row.mat": lambda path: io.savemat(path, {"v": V}),
    "list.m": lambda path: path.write_text("{1/2, 0.25 - 1.*I, 0, 2*I}"),
}


@pytest.mark.parametrize("name", MATRICES | VECTORS)
def test_the_numbers_are_those_that_were_saved(tmp_path, name):
    (MATRICES | VECTORS)[name](tmp_path / name)
    axes, expected = (2, H) if name in MATRICES else (1, V)
    assert_close(read_array(tmp_path / name, axes, 16, "h"), expected)


@pytest.mark.parametrize(
    ("text", "axes", "cause"),
    [
        ("-Pi\n0.5\n1.5", 1, "line 1"),
        ("Sqrt[2]\n0.5\n1.5", 1, "line 1"),
        ("NaN\n0.5\n1.5", 1, "line 1"),
        ('1.0\n""\n2.0', 1, "line 2.*empty"),
        ("1,,2\n,3,\n2,,1", 2, "line .*empty cell"),
    ],
)
def test_a_value_that_is_missing_or_unread_is_refused(tmp_path, text, axes, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(fq.InputError, match=cause):
        read_array(tmp_path / "a.csv", axes, 16)


def test_a_formula_that_was_never_calculated(tmp_path):
    book = openpyxl.Workbook()
    for row in ([1, 0], [0, "=A1*2"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(fq.InputError, match="line 2"):
        read_array(tmp_path / "a.xlsx", 2, 16)


def test_several_arrays_are_named(tmp_path):
    np.savez(tmp_path / "a.npz", a=H, b=H)
    with pytest.raises(fq.InputError, match="arrays a, b"):
        read_array(tmp_path / "a.npz", 2, 16, "h")
