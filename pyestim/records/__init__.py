"""Plain data that every layer shares: variables, measurements, and the record of a fit."""

from pyestim.records.data import Data, element_name, find_experiment
from pyestim.records.findings import (
    AT_BOUND,
    DOUBTS,
    ESTIMATED,
    FAILED,
    FIXED,
    FOUND,
    INCONSISTENT_UNITS,
    INTERRUPTED,
    MESH_ERROR,
    MESH_UNCHECKED,
    OK,
    OPEN,
    PARTLY_LABELLED,
    POOR_FIT,
    TIED_BY_START,
    UNDETERMINED,
    Diagnostic,
)
from pyestim.records.runs import Deviations, NoiseValues, RunValues, run_values
from pyestim.records.scale import DevianceScale, Scale, check_level, symmetric_band
from pyestim.records.snapshot import (
    MeshRecord,
    NoiseEstimates,
    Snapshot,
    correlation_matrix,
    describe_distribution,
)
from pyestim.records.variables import SHARED, Variables
