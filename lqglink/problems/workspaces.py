"""Problems saved from MATLAB (.mat, versions 5 and 7.3) or NumPy (.npz), among other variables."""

import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lqglink.problems.keys import saved_keys
from lqglink.problems.matrices import refuse_if_large
from lqglink_common.design import MAX_STATES
from lqglink_common.errors import InputError

# Variables load only when asked for, since a workspace may also hold gigabytes of logs.
Variables = Mapping[str, Callable[[], Any]]

_TEXT_KEYS = ("time", "name", "description", "state_names", "input_names")
_MAX_ARRAY_BYTES = 16 * MAX_STATES**2 + 1024
_HOW_TO_SAVE = (
    "a MATLAB object such as `ss` cannot be read outside MATLAB; save its matrices instead: "
    "[A,B,C,D] = ssdata(sys); save('plant.mat','A','B'), and pass --dt, with --time continuous "
    "if the model is continuous"
)


def read_npz(path: Path) -> dict[str, Any]:
    with _damage_reported(".npz"), zipfile.ZipFile(path) as archive:

        def load(member: zipfile.ZipInfo) -> Any:
            key = member.filename.removesuffix(".npy")
            if member.file_size > _MAX_ARRAY_BYTES:
                raise InputError(f"{key} is too large; the limit is {MAX_STATES} states")
            try:
                return np.lib.format.read_array(archive.open(member), allow_pickle=False)
            except ValueError as error:
                raise InputError(
                    f"{key} is not a plain array, and pickled objects are never loaded ({error})"
                ) from None

        members = archive.infolist()
        return _pick(
            {m.filename.removesuffix(".npy"): partial(load, m) for m in members}, {}, False
        )


def read_mat(path: Path) -> dict[str, Any]:
    import h5py

    with _damage_reported("MATLAB"):
        if not h5py.is_hdf5(path):
            return _read_version_5(path)
        with h5py.File(path, "r") as file:
            # A link could lead into another file.
            def members(group: Any) -> dict[str, Any]:
                links = {name: group.get(name, getlink=True) for name in group}
                return {n: group[n] for n, link in links.items() if isinstance(link, h5py.HardLink)}

            def variables(group: Any) -> Variables:
                return {name: partial(_hdf5_value, name, n) for name, n in members(group).items()}

            structs = {
                name: variables(node)
                for name, node in members(file).items()
                if isinstance(node, h5py.Group) and not name.startswith("#")
            }
            has_objects = any("MATLAB_object_decode" in n.attrs for n in members(file).values())
            return _pick(variables(file), structs, has_objects or "#subsystem#" in file)


def _read_version_5(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabObject, MatlabOpaque

    contents = {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
    objects = {n for n, value in contents.items() if isinstance(value, MatlabOpaque | MatlabObject)}
    structs = {
        name: {field: partial(value.flat[0].__getitem__, field) for field in value.dtype.names}
        for name, value in contents.items()
        if name not in objects and value.dtype.names and value.size == 1
    }
    loose = {name: partial(contents.get, name) for name in contents if name not in objects}
    return _pick(loose, structs, bool(objects))


def _hdf5_value(name: str, node: Any) -> Any:
    from scipy.sparse import csc_array

    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        refuse_if_large(name, shape)
        if "data" not in node:
            return np.zeros(shape)
        return csc_array((node["data"][()], node["ir"][()], node["jc"][()]), shape=shape)
    if not hasattr(node, "shape"):
        raise InputError(f"{name} is a struct, not a matrix")
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array(node[()].astype("<u2").tobytes().decode("utf-16-le"))
    refuse_if_large(name, node.shape)
    return np.asarray(node[()]).T  # MATLAB stores by column.


def _pick(loose: Variables, structs: Mapping[str, Variables], has_objects: bool) -> dict[str, Any]:
    """The loose variables if they hold a plant, else the one struct that does."""
    if _holds_plant(loose):
        return _values(loose)
    plants = [name for name, fields in structs.items() if _holds_plant(fields)]
    if len(plants) > 1:
        raise InputError(f"the structs {', '.join(plants)} each hold a plant; save only one")
    if plants:
        return _values(loose) | _values(structs[plants[0]])
    if has_objects:
        raise InputError(_HOW_TO_SAVE)
    raise InputError(
        f"A and B are needed, but the file holds {', '.join(loose)[:200] or 'nothing'}"
    )


def _holds_plant(variables: Variables) -> bool:
    return {"A", "B"} <= saved_keys(variables).keys()


def _values(variables: Variables) -> dict[str, Any]:
    values = {}
    for key, spelling in saved_keys(variables).items():
        try:
            value = variables[spelling]()
        except InputError:
            if key in _TEXT_KEYS:  # Too large or odd to be text, so it is not meant for us.
                continue
            raise
        if hasattr(value, "check_format"):
            value.check_format()  # SciPy trusts a sparse matrix's indices.
        if 0 in value.shape:
            continue
        if key in _TEXT_KEYS:
            texts = [np.asarray(item).ravel() for item in np.asarray(value).flat]
            if any(text.dtype.kind not in "US" or text.size != 1 for text in texts):
                continue  # Such as a time vector that happens to be called `time`.
            value = [str(text.astype(str)[0]).rstrip() for text in texts]
            value = value if key.endswith("_names") else " ".join(value)
        values[key] = value
    # MATLAB marks a continuous model by Ts = 0, and an unknown sample time by -1.
    if np.ravel(values.get("dt", [])).tolist() in ([0], [-1]):
        values.setdefault("time", "discrete" if values.pop("dt").any() else "continuous")
    return values


@contextmanager
def _damage_reported(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # These readers raise nearly anything on a damaged file.
        raise InputError(f"not a readable {kind} file ({error}); save it again") from None
