"""Plain data that every layer shares: variables, measurements, and the record of a fit."""

from pyestim.records.data import Data, element_name, find_experiment
from pyestim.records.findings import (
    AT_BOUND,
    DOUBTS,
    DUPLICATES,
    ESTIMATED,
    FAILED,
    FIXED,
    FOUND,
    ILL_CONDITIONED,
    INTERRUPTED,
    LACK_OF_FIT,
    OK,
    OPEN,
    OUTLIER,
    OUTPUTS_DIFFER,
    PARTLY_LABELLED,
    POOR_FIT,
    POOR_LINEARISATION,
    RUNS_DIFFER,
    SCATTER,
    SERIAL,
    UNDETERMINED,
    Diagnostic,
)
from pyestim.records.mesh import MESH_ERROR, MESH_UNCHECKED, MeshRecord
from pyestim.records.runs import Deviations, NoiseValues, run_values
from pyestim.records.scale import DevianceScale, Scale, check_level, symmetric_band
from pyestim.records.snapshot import (
    NoiseEstimates,
    Snapshot,
    correlation_matrix,
    describe_distribution,
)
from pyestim.records.variables import SHARED, Variables
