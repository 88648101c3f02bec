"""Brings a saved fit from each format version to the next."""

from dataclasses import asdict
from typing import Any

import numpy as np

from pyestim.estimation.decomposition import decompose
from pyestim.likelihood.noise_model import Residuals, recorded_noise
from pyestim.records import ESTIMATED, UNDETERMINED, MeshRecord


def _from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """Such a fit was on the user's mesh, if on any, and its error was never measured."""
    settings = document["settings"] | {"mesh": "given"}
    return document | {"settings": settings, "mesh": asdict(MeshRecord())}


def _from_version_2(document: dict[str, Any]) -> dict[str, Any]:
    """Its parameters shared their degrees of freedom, and its leverages follow from the rest."""
    parameters, rows = document["parameters"], document["measurements"]
    count, sigma = len(parameters["name"]), np.array(rows["relative_sigma"], dtype=float)
    moving = np.isin(parameters["role"], (ESTIMATED, UNDETERMINED))
    matrices = (parameters["information_root"], rows["jacobian"])
    root, jacobian = (np.array(m, float).reshape(len(m), count)[:, moving] for m in matrices)
    leverage = np.full(len(sigma), np.nan)  # Correlated residuals were whitened in another way.
    if document["settings"]["noise"]["kind"] != "Correlated":
        influence = jacobian / sigma[:, None] @ decompose(root, np.ones(moving.sum(), bool))[0]
        leverage = (influence**2).sum(axis=1)
    parameters = parameters | {"dof": [document["scale"]["dof"]] * count}
    return document | {"parameters": parameters, "measurements": rows | {"leverage": leverage}}


def _from_version_3(document: dict[str, Any]) -> dict[str, Any]:
    """It was least squares, without limits or random parameters."""
    rows, settings, sigma = document["measurements"], document["settings"], document["sigma"]
    sigma = {k: float(v) for k, v in sigma.items()} if isinstance(sigma, dict) else float(sigma)
    relative, leverage = np.array([rows["relative_sigma"], rows["leverage"]], dtype=float)
    residuals = Residuals(rows["output"], relative, 1 - leverage, document["scale"]["dof"])
    estimates = recorded_noise(settings)._parameters(sigma, residuals)
    return document | {
        "measurements": rows | {"censored": [0] * len(relative), "weight": None},
        "settings": settings | {"random": []},
        "is_joint": False,
        "is_correlated": settings["noise"]["kind"] == "Correlated",
        "noise_parameters": list(estimates.items()),
        "run_parameters": [],
    }


def _from_version_4(document: dict[str, Any]) -> dict[str, Any]:
    """All its matrices are lists of rows, as they still are without many local parameters."""
    return document


MIGRATIONS = (_from_version_1, _from_version_2, _from_version_3, _from_version_4)
