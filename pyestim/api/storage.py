"""The file format of a saved fit: versioned, strictly valid JSON.

Numbers that JSON lacks are the strings "inf", "-inf" and "nan". The keys below are the format, so
they stay as they are when the fields of `Snapshot` change. A change of format needs a new version
number and a migration from the one before.
"""

import hashlib
import json
import math
import os
from dataclasses import asdict
from operator import attrgetter
from typing import Any

import numpy as np

from pyestim.api.migrations import MIGRATIONS
from pyestim.likelihood.noise_model import describe_joint_noise, describe_noise, recorded_noise
from pyestim.matrices import BORDER, Arrowhead, Blocks, Bordered, Covariance
from pyestim.records import Diagnostic, MeshRecord, Scale, Snapshot, Variables
from pyestim.support.arrays import Floats, Mask
from pyestim.support.errors import DataError
from pyestim.support.files import path_name, write_atomically

FORMAT, VERSION = "pyestim.fit", 5
_CHUNK = 1 << 22

Covariances = dict[str, tuple[Covariance, str]]

# section: {key in the file: (field of Snapshot, type)}. An array has one row per entry.
_COLUMNS: dict[str, dict[str, tuple[str, type]]] = {
    "parameters": {
        "name": ("parameters.names", list),
        "unit": ("parameters.units", list),
        "role": ("roles", list),
        "experiment": ("parameters.owner", int),
        "estimate": ("theta", float),
        "start": ("parameters.start", float),
        "lower": ("parameters.lower", float),
        "upper": ("parameters.upper", float),
        "covariance": ("covariance", Covariance),
        "information_root": ("root", Bordered),
        "dof": ("dof", float),
    },
    "measurements": {
        "output": ("output", list),
        "index": ("place", list),
        "unit": ("unit", list),
        "experiment": ("experiment", int),
        "measured": ("measured", float),
        "censored": ("side", float),
        "predicted": ("predicted", float),
        "relative_sigma": ("relative_sigma", float),
        "whitened_residual": ("white", float),
        "jacobian": ("jacobian", Bordered),
        "leverage": ("leverage", float),
    },
}
_SCALARS: dict[str, type] = {
    "dropped": int,
    "sse": float,
    "log_likelihood": float,
    "n_estimated": int,
    "is_least_squares": bool,
    "is_perfect": bool,
    "is_joint": bool,
    "is_correlated": bool,
}


def write_fit(
    path: str | os.PathLike[str], snapshot: Snapshot, others: Covariances, nonlinear: Mask
) -> None:
    """Write a snapshot, with the results that would need the models to compute again."""
    content: dict[str, Any] = {
        section: {key: attrgetter(field)(snapshot) for key, (field, _) in columns.items()}
        for section, columns in _COLUMNS.items()
    }
    content["parameters"]["nonlinear"] = nonlinear
    content["measurements"]["weight"] = snapshot.weight
    content |= {name: getattr(snapshot, name) for name in _SCALARS}
    content |= {
        "experiments": snapshot.experiments,
        "scale": asdict(snapshot.scale),
        "sigma": snapshot.sigma,
        "noise_parameters": list(snapshot.noise_estimates.items()),
        "run_parameters": list(snapshot.in_runs.items()),
        "other_covariances": {m: {"matrix": c, "complaint": why} for m, (c, why) in others.items()},
        "diagnostics": [asdict(diagnostic) for diagnostic in snapshot.diagnostics],
        "mesh": asdict(snapshot.mesh),
        "settings": snapshot.settings,
        "versions": snapshot.versions,
    }
    content = _plain(content)
    document = {"format": FORMAT, "version": VERSION, "checksum": _checksum(content), **content}
    lines = (f" {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read_fit(path: str | os.PathLike[str], max_bytes: float) -> tuple[Snapshot, Covariances, Mask]:
    """What `write_fit` wrote."""
    name = path_name(path, "load")
    content = _read_bytes(name, max_bytes)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise _damaged(name, f"it is not valid JSON ({error})") from None
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise DataError(f"{name} is not a saved pyestim fit. Give a file that Fit.save wrote.")
    version, checksum = document.pop("version", None), document.pop("checksum", None)
    if type(version) is not int or version < 1:
        raise _damaged(name, f"its format version is {version!r}")
    if version > VERSION:
        raise DataError(
            f"{name} has format version {version}, which is newer than the version {VERSION} that "
            "this pyestim reads. Upgrade pyestim."
        )
    if checksum != _checksum(document):
        raise _damaged(name, "its content does not match its checksum")
    try:
        for migration in MIGRATIONS[version - 1 :]:
            document = migration(document)
        return _decode(document)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise _damaged(name, f"a part is missing or malformed ({error!r})") from None


def _read_bytes(name: str, max_bytes: float) -> bytearray:
    content = bytearray()
    try:
        with open(os.path.expanduser(name), "rb") as file:
            size = os.fstat(file.fileno()).st_size  # A pipe or a device has none.
            while size <= max_bytes and (chunk := file.read(_CHUNK)):
                content += chunk
                size = max(size, len(content))
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
    if size > max_bytes:
        raise DataError(
            f"{name} is too large: load takes up to {max_bytes / 1e6:g} MB. If it is a saved fit, "
            "allow more with max_bytes=; opening it takes about ten times its size in memory."
        )
    return content


def _damaged(name: str, reason: str) -> DataError:
    return DataError(f"{name} is damaged: {reason}. Restore it from a copy, or fit and save again.")


def _plain(value: Any) -> Any:
    if isinstance(value, Bordered | Covariance):
        return _plain(_stored_matrix(value))
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if finite else _plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    return value if value is None or isinstance(value, str | int) else str(value)


def _checksum(content: dict[str, Any]) -> str:
    """Of the values alone, so that indenting the file or sorting its keys does no harm."""
    canonical = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()


def _decode_mesh(stored: dict[str, Any]) -> MeshRecord:
    lists = stored["refined"], stored["shift"]
    refined, shift = (None if each is None else np.array(each, dtype=float) for each in lists)
    return MeshRecord(refined, shift, bool(stored["is_unchecked"]), dict(stored["meshes"]))


def _decode(document: dict[str, Any]) -> tuple[Snapshot, Covariances, Mask]:
    count, runs = len(document["parameters"]["name"]), len(document["experiments"])
    values: dict[str, Any] = {name: kind(document[name]) for name, kind in _SCALARS.items()}
    for section, columns in _COLUMNS.items():
        for key, (field, kind) in columns.items():
            stored = document[section][key]
            if kind is Bordered:
                values[field] = _read_bordered(stored, count, runs)
            elif kind is Covariance:
                values[field] = _read_covariance(stored, count, runs)
            else:
                values[field] = list(stored) if kind is list else np.array(stored, dtype=kind)
    scale, sigma, settings = document["scale"], document["sigma"], document["settings"]
    sigma = {k: float(v) for k, v in sigma.items()} if isinstance(sigma, dict) else float(sigma)
    noise, weight = recorded_noise(settings), document["measurements"]["weight"]
    estimates = {name: (float(x), float(se)) for name, (x, se) in document["noise_parameters"]}
    inner = {key.split(".")[1]: values.pop(key) for key in list(values) if "." in key}
    logs = np.isin(inner["names"], settings["log_scale"])
    snapshot = Snapshot(
        parameters=Variables(
            n_parameters=count, experiments=list(document["experiments"]), logs=logs, **inner
        ),
        scale=Scale(float(scale["variance"]), int(scale["dof"]), bool(scale["known"])),
        sigma=sigma,
        weight=None if weight is None else np.array(weight, dtype=float),
        noise_estimates=estimates,
        in_runs={
            name: np.array(by_run, dtype=float) for name, by_run in document["run_parameters"]
        },
        noise=describe_joint_noise(noise, estimates)
        if values["is_joint"]
        else describe_noise(noise, sigma, bool(settings["objective"])),
        diagnostics=tuple(
            Diagnostic(**{**entry, "parameters": tuple(entry["parameters"])})
            for entry in document["diagnostics"]
        ),
        mesh=_decode_mesh(document["mesh"]),
        settings=settings,
        versions=document["versions"],
        **values,
    )
    stored = document["other_covariances"]
    others = {
        method: (_read_covariance(entry["matrix"], count, runs), entry["complaint"])
        for method, entry in stored.items()
    }
    return snapshot, others, np.array(document["parameters"]["nonlinear"], dtype=bool)


def _stored_matrix(matrix: Bordered | Covariance) -> Any:
    """As a list of rows, or packed if it has a block for each run."""
    if isinstance(matrix, Bordered):
        return matrix.values if matrix.blocks.is_whole else _packed(matrix)
    if matrix.basis is None:
        return matrix.matrix
    return {
        "variances": matrix.variances,
        "fixed": matrix.fixed,
        "basis": _packed(matrix.basis),
        "middle": matrix.middle.values,
    }


def _packed(matrix: Bordered) -> dict[str, Any]:
    blocks = {"row_blocks": matrix.of_row, "column_blocks": matrix.blocks.of_column}
    return {"rows": matrix.values, **blocks}


def _read_bordered(stored: Any, columns: int, runs: int) -> Bordered:
    if isinstance(stored, list):
        return Bordered.whole(_rows(stored, len(stored), columns))
    of_row, of_column = (np.array(stored[key], int) for key in ("row_blocks", "column_blocks"))
    if any(((blocks < BORDER) | (blocks >= runs)).any() for blocks in (of_row, of_column)):
        raise ValueError("a block belongs to no experiment")
    blocks = Blocks(of_column, runs)
    return Bordered(_rows(stored["rows"], len(of_row), blocks.width), of_row, blocks)


def _read_covariance(stored: Any, count: int, runs: int) -> Covariance:
    if isinstance(stored, list):
        return Covariance.whole(_rows(stored, count, count))
    basis = _read_bordered(stored["basis"], count, runs)
    middle = Arrowhead(_rows(stored["middle"], basis.n_columns, basis.blocks.width), basis.blocks)
    variances = np.array(stored["variances"], float).reshape(count)
    return Covariance(variances, middle, basis, np.array(stored["fixed"], bool).reshape(count))


def _rows(stored: list[Any], height: int, width: int) -> Floats:
    return np.array(stored, dtype=float).reshape(height, width)
