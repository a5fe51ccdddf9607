"""Workspaces in each format's own layout. A dict is a struct, and a list of texts a cell array."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from scipy import sparse
from scipy.io import savemat
from scipy.io.matlab import MatlabObject


class Model(NamedTuple):
    """An object, such as a transfer function."""

    kind: str


def save_version_5(path, variables, **options):
    def converted(value):
        if isinstance(value, Model):
            return MatlabObject(np.zeros((1, 1), [("a", object)]), value.kind)
        if isinstance(value, dict):
            return {name: converted(each) for name, each in value.items()}
        return np.array(value, object) if isinstance(value, list) else value

    savemat(path, converted(variables), **options)


save_version_7 = partial(save_version_5, do_compression=True)


def save_version_7_3(path, variables):
    """HDF5 after a 512-byte block, with every array transposed."""

    def stored(array):
        if array.dtype.kind != "c":
            return array
        return np.rec.fromarrays([array.real, array.imag], names="real,imag")

    def add(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            kind, struct = "struct", group.create_group(name)
            for field in value:
                add(struct, field, value[field])
        elif isinstance(value, Model):
            kind, group[name] = value.kind, np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32)
            group[name].attrs["MATLAB_object_decode"] = 3
        elif sparse.issparse(value):
            node = group.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"], node["ir"], node["jc"] = stored(value.data), value.indices, value.indptr
        elif isinstance(value, str):
            kind, group[name] = "char", np.frombuffer(value.encode("utf-16-le"), np.uint16)[:, None]
        elif isinstance(value, list):
            cells = group.file.require_group("#refs#")
            references = [add(cells, str(len(cells)), each).ref for each in value]
            kind, group[name] = "cell", np.array(references, h5py.ref_dtype)[:, None]
        else:
            group.create_dataset(name, data=stored(np.atleast_2d(value).T), compression="gzip")
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            add(file, name, value)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def save_octave_text(path, variables):
    def number(value):
        return f"({value.real},{value.imag})" if np.iscomplexobj(value) else str(float(value))

    def entry(name, value):
        if isinstance(value, dict):
            kind, rest = "scalar struct", f"# ndims: 2\n 1 1\n# length: {len(value)}\n"
            rest += "".join(entry(*field) for field in value.items())
        elif isinstance(value, Model):
            kind, rest = "class", f"# classname: {value.kind}\n# length: 1\n" + entry("A", 1)
        elif isinstance(value, str):
            kind, rest = "sq_string", f"# elements: 1\n# length: {len(value.encode())}\n{value}\n"
        elif isinstance(value, list):
            kind, rest = "cell", f"# rows: 1\n# columns: {len(value)}\n"
            rest += "".join(entry("<cell-element>", each) for each in value)
        elif np.ndim(value) == 0:
            kind, rest = "scalar", number(value) + "\n"
        else:
            kind, rest = "matrix", "# rows: {}\n# columns: {}\n".format(*(1, *value.shape)[-2:])
            if sparse.issparse(value):
                kind, rest = "sparse matrix", f"# nnz: {value.nnz}\n{rest}"
                triples = zip(*sparse.find(value), strict=True)
                rest += "".join(f"{i + 1} {j + 1} {number(each)}\n" for i, j, each in triples)
            else:
                rest += "".join(f" {' '.join(map(number, r))}\n" for r in np.atleast_2d(value))
        return f"# name: {name}\n# type: {kind}\n{rest}\n\n"

    text = "".join(entry(*variable) for variable in variables.items())
    Path(path).write_text(f"# Created by Octave 7.3.0\n{text}", encoding="utf-8")
